//! The examples and exit codes that end each command's long help and its man page.
//! A test parses every example, so none can outlive the flags that it uses.

pub const EXAMPLES_HEADING: &str = "Examples:\n";
pub const EXIT_STATUS_HEADING: &str = "\nExit status:\n";

/// Lays out captioned groups of command lines, and then one of the tables of exit codes.
macro_rules! epilogue {
    ($codes:ident, $($caption:literal => [$($line:literal),+ $(,)?]),+ $(,)?) => {
        concat!(
            "Examples:\n",
            $("  ", $caption, ":\n", $("  $ shardfs ", $line, "\n",)+ "\n",)+
            "Exit status:\n",
            codes!($codes),
        )
    };
}

macro_rules! codes {
    (plain) => {
        "  0   done\n  1   failed\n  2   usage error"
    };
    (overall) => {
        concat!(
            codes!(plain),
            "\n\nstatus, fsck and scrub have exit codes of their own."
        )
    };
    (status) => {
        "  0   healthy\n  1   could not run\n  2   usage error\n  3   degraded\n  4   failed, or data lost"
    };
    (check) => {
        "  0   clean\n  1   all damage repaired\n  4   damage remains\n  8   could not run\n  16  usage error"
    };
}

pub const SHARDFS: &str = epilogue! { overall,
    "Make a pool that survives the loss of any two of six disks" => [
        "init /srv/pool /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5 /mnt/d6",
    ],
    "Mount it, take a snapshot, and see how it is doing" => [
        "mount /srv/pool /data",
        "snapshot create /data monday",
        "status /data",
    ],
};

pub const INIT: &str = epilogue! { plain,
    "Make a 4+2 pool on six disks" => ["init /srv/pool /mnt/d1 /mnt/d2 /mnt/d3 /mnt/d4 /mnt/d5 /mnt/d6"],
    "Make a compressed, encrypted 2+1 pool with one shard in a bucket" => [
        "init pool /mnt/d1 /mnt/d2 s3://bucket/d3 --compress zstd --encrypt",
    ],
    "Make a trial pool inside one directory" => ["init trial"],
};

pub const IMPORT: &str = epilogue! { plain,
    "Recover a 4+2 pool from four of its disks and a copy of its key" => [
        "import /srv/pool /mnt/d1 /mnt/d2 /mnt/d5 /mnt/d6 --key-file key",
    ],
};

pub const MOUNT: &str = epilogue! { plain,
    "Mount a pool for all users, with a larger cache" => ["mount /srv/pool /data --allow-other --cache 1G"],
    "Mount it read-only, with options as in fstab" => ["mount /srv/pool /data -o ro,noexec,shard_timeout=10s"],
    "Mount a snapshot at a fixed path, for a backup" => ["mount /srv/pool /mnt/backup --snapshot monday"],
};

pub const UNMOUNT: &str = epilogue! { plain,
    "Unmount before unplugging the disks" => ["unmount /data"],
};

pub const SYNC: &str = epilogue! { plain,
    "Make a finished copy durable" => ["sync /data"],
};

pub const STATUS: &str = epilogue! { status,
    "See how a pool is doing" => ["status /data"],
    "Write metrics for a textfile collector" => ["status /srv/pool --prometheus > shardfs.prom"],
};

pub const SNAPSHOT: &str = epilogue! { plain,
    "Take a snapshot, see what has changed since, and go back to it" => [
        "snapshot create /data monday",
        "snapshot diff /data monday",
        "snapshot rollback /data monday",
    ],
};

pub const SNAPSHOT_CREATE: &str = epilogue! { plain,
    "Take a snapshot of the main tree, and one of a clone" => [
        "snapshot create /data monday",
        "snapshot create /data before-upgrade --clone staging",
    ],
};

pub const SNAPSHOT_LIST: &str = epilogue! { plain,
    "List names and times for a script" => ["snapshot list /data --json"],
    "See which snapshots hold the space" => ["snapshot list /data --space"],
};

pub const SNAPSHOT_DELETE: &str = epilogue! { plain,
    "See what deleting two snapshots would free, then delete them" => [
        "snapshot delete /data monday tuesday --dry-run",
        "snapshot delete /data monday tuesday",
    ],
};

pub const SNAPSHOT_HOLD: &str = epilogue! {
    plain,
    "Keep an automatic snapshot beyond its time" => ["snapshot hold /data auto-monthly-2026-01"],
};

pub const SNAPSHOT_RELEASE: &str = epilogue! {
    plain,
    "Let it be pruned again" => ["snapshot release /data auto-monthly-2026-01"],
};

pub const SNAPSHOT_ROLLBACK: &str = epilogue! { plain,
    "Keep the present state, then go back" => [
        "snapshot create /data before-rollback",
        "snapshot rollback /data monday",
    ],
};

pub const SNAPSHOT_DIFF: &str = epilogue! { plain,
    "Compare a snapshot with the live tree, and with another snapshot" => [
        "snapshot diff /data monday",
        "snapshot diff /data monday tuesday --json",
    ],
};

pub const SNAPSHOT_SCHEDULE: &str = epilogue! { plain,
    "Keep a day of hourly snapshots and a week of daily ones" => ["snapshot schedule /data --hourly 24 --daily 7"],
    "Show the schedule" => ["snapshot schedule /data"],
    "Give a clone its own" => ["snapshot schedule /data --clone staging --daily 7"],
};

pub const HISTORY: &str = epilogue! { plain,
    "Find an earlier version of a file" => ["history /data/docs/report.txt"],
};

pub const CLONE: &str = epilogue! { plain,
    "Try something out in /data/.clones/staging, then throw it away" => [
        "clone create /data monday staging",
        "clone delete /data staging",
    ],
};

pub const CLONE_CREATE: &str = epilogue! { plain,
    "Make /data/.clones/staging from the snapshot monday" => ["clone create /data monday staging"],
};

pub const CLONE_LIST: &str = epilogue! { plain,
    "List names and times for a script" => ["clone list /data --json"],
    "See which clones hold the space" => ["clone list /data --space"],
};

pub const CLONE_DELETE: &str = epilogue! { plain,
    "Delete /data/.clones/staging" => ["clone delete /data staging"],
};

pub const REPLICATE: &str = epilogue! { plain,
    "Bring a backup on another machine up to date" => ["replicate /data nas:/srv/backup"],
    "The same, and then read both copies and compare them" => ["replicate /data nas:/srv/backup --verify"],
    "Restore into a new pool" => ["replicate nas:/srv/backup /srv/pool"],
    "Keep several machines in one pool" => [
        "replicate laptop:/data /srv/backup --into laptop",
    ],
};

pub const SEND: &str = epilogue! { plain,
    "Write a snapshot to a file, and then what has changed by the next" => [
        "send /data monday > monday.stream",
        "send /data tuesday --from monday > tuesday.stream",
    ],
};

pub const RECEIVE: &str = epilogue! { plain,
    "Take in a snapshot from a file" => ["receive /srv/backup < monday.stream"],
    "Free what is left of a transfer that will not be resumed" => ["receive /srv/backup --abort"],
};

pub const GC: &str = epilogue! { plain,
    "Get the space of a snapshot back at once" => ["snapshot delete /data monday", "gc /data"],
};

pub const PURGE: &str = epilogue! {
    plain,
    "See what purging a download would do" => ["purge /data /downloads/big.iso --dry-run"],
    "Do it, and erase the bytes" => ["purge /data /downloads/big.iso --yes", "gc /data"],
};

pub const QUOTA: &str = epilogue! {
    plain,
    "Limit a clone" => ["quota /data 500G --clone timemachine"],
    "Show the main tree's limit and use, and then lift the limit" => ["quota /data", "quota /data none"],
};

pub const SET: &str = epilogue! {
    plain,
    "Compress from now on, and stop looking for duplicates" => ["set /data --compress zstd --no-dedup"],
    "Show the settings" => ["set /data"],
};

pub const PASSPHRASE: &str = epilogue! {
    plain,
    "Type a new passphrase" => ["passphrase /srv/pool"],
    "Take both from files" => ["passphrase /srv/pool --passphrase-file old --new-passphrase-file new"],
};

pub const DEFRAG: &str = epilogue! { plain,
    "Put one disk image in order" => ["defrag /data /data/vm/disk.img"],
    "Do all the files that need it, gently, and reclaim the old bytes" => ["defrag /data --rate 50M", "gc /data"],
};

pub const FSCK: &str = epilogue! { check,
    "Check a pool without changing it, then repair it" => ["fsck /srv/pool", "fsck /srv/pool --repair"],
};

pub const SCRUB: &str = epilogue! { check,
    "Scrub a busy pool gently" => ["scrub /data --rate 50M"],
};

pub const SHARD: &str = epilogue! { plain,
    "Move to a new disk in place of a failed one" => ["shard replace /data /mnt/d3 /mnt/d7"],
};

pub const SHARD_ADD: &str = epilogue! { plain,
    "Add a disk, and a spare" => ["shard add /data /mnt/d7", "shard add /data /mnt/d8 --spare"],
};

pub const SHARD_REMOVE: &str = epilogue! { plain,
    "Retire a disk" => ["shard remove /data /mnt/d7"],
};

pub const SHARD_REPLACE: &str = epilogue! { plain,
    "Rebuild onto a new disk mounted where the failed one was" => ["shard replace /data /mnt/d3 /mnt/d3"],
    "Move to another disk, leaving bandwidth for other work" => ["shard replace /data /mnt/d3 /mnt/d7 --rate 100M"],
    "Give up what was lost with more dead disks than the parity" => ["shard replace /data /mnt/d3 /mnt/d7 --discard-lost"],
};

pub const SHARD_CANCEL: &str = epilogue! { plain,
    "Keep a disk that had only a loose cable, and send its spare back" => ["shard cancel /data /mnt/d3"],
};

pub const REBALANCE: &str = epilogue! {
    plain,
    "Add a disk to a full pool, and make its space usable" => ["shard add /data /mnt/d7", "rebalance /data --rate 100M"],
};

pub const RESTRIPE: &str = epilogue! { plain,
    "Go from 4+2 to 4+3 with a seventh disk" => ["shard add /data /mnt/d7", "restripe /data --data 4 --parity 3"],
};

pub const EXTRACT: &str = epilogue! { plain,
    "Copy everything out of two disks of a 2+1 pool" => ["extract out /mnt/d1 /mnt/d3 --key-file key"],
    "Copy one directory as it was in a snapshot" => [
        "extract out /mnt/d? --key-file key --snapshot monday --path /docs",
    ],
};

pub const COMPLETIONS: &str = epilogue! { plain,
    "Install completions for yourself, for bash or fish" => [
        "completions bash > ~/.local/share/bash-completion/completions/shardfs",
        "completions fish > ~/.config/fish/completions/shardfs.fish",
    ],
};
