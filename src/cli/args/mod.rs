//! The command line, as clap definitions. Help, man pages and completions are all made from them.
//! Scripts rely on these names and arguments: add to them, and never rename.

mod epilogue;
mod pool;
mod repair;
mod replica;
mod space;
mod volume;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

pub use self::epilogue::{EXAMPLES_HEADING, EXIT_STATUS_HEADING};
pub use self::pool::{ImportArgs, InitArgs, MountArgs, StatusArgs, UnmountArgs, parse_cache_dir};
pub use self::repair::{DefragArgs, ExtractArgs, FsckArgs, ReplaceArgs, RestripeArgs, ScrubArgs, ShardCommand};
pub use self::replica::{ReceiveArgs, ReplicateArgs, SendArgs};
pub use self::space::{Limit, PassphraseArgs, PurgeArgs, QuotaArgs, RebalanceArgs, SetArgs};
pub use self::volume::{CloneCommand, CreateCloneArgs, DeleteSnapshotArgs, DiffArgs, HoldArgs, SnapshotCommand};
use super::print::Style;
use crate::text;

const TARGET_HELP: &str = "A pool directory, or its mount point";
const RATE_HELP: &str = "Limit the work to SIZE bytes per second, such as 50M";
const CLONE_HELP: &str = "Act on this clone instead of the main tree";
const ROLLBACK_HELP: &str = "Open the pool even if its shards are older than the last commit that this host saw, or if only an earlier commit can be read";

/// An erasure-coded, authenticated filesystem with snapshots and clones
///
/// shardfs spreads a filesystem over K data and M parity shards, normally one per disk. Any K of them are the
/// whole pool, and every read is verified: a shard that rots or lies counts as missing, and is named.
///
/// POOL is a small directory on the host with pool.toml, the key and an index. It holds no user data, and all of
/// it but the key can be made again from the shards. SHARD is a directory, or s3://bucket/prefix[?endpoint=URL].
/// TARGET is a POOL or its mount point; a command that takes one works whether or not the pool is mounted.
///
/// Sizes are written as 64K, 64KiB or 1.5G, in powers of 1024, and durations as 30s, 15m or 1h.
#[derive(Debug, Parser)]
#[command(name = "shardfs", bin_name = "shardfs", version, args_override_self = true)]
#[command(after_long_help = epilogue::SHARDFS)]
pub struct Cli {
    // A command that has its own `passphrase_file` shares this value, wherever the flag is typed.
    /// Read the pool's passphrase from FILE [default: the file named in SHARDFS_PASSPHRASE_FILE, or a prompt]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub passphrase_file: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Make a new pool
    ///
    /// Each SHARD must be empty or not yet exist, and should be on a disk of its own. With no SHARD, six are made
    /// under POOL/shards; they share one disk, so such a pool is only for trying shardfs out.
    ///
    /// Back up the key. It is the one part of POOL that cannot be made again from the shards.
    #[command(after_long_help = epilogue::INIT)]
    Init(InitArgs),

    /// Make a new pool directory from surviving shards
    ///
    /// Use this when the host's disk is lost, or to move the shards to another machine. Any K shards are enough,
    /// given in any order.
    #[command(after_long_help = epilogue::IMPORT)]
    Import(ImportArgs),

    /// Mount a pool
    ///
    /// Returns once the mount answers, or fails with the cause. With up to M shards missing or bad, the pool still
    /// mounts, reads and writes, and reports that it is degraded. SIGTERM and SIGINT commit and unmount.
    ///
    /// Snapshots appear under .snapshots and clones under .clones, at the root of the mount. With --snapshot or
    /// --clone, one of them is mounted as a filesystem of its own. All the mounts of a pool share one daemon, which
    /// keeps the caches and the timeouts of the first, and stays until the last has gone.
    #[command(after_long_help = epilogue::MOUNT)]
    Mount(MountArgs),

    /// Unmount a pool, and wait until everything written is durable
    ///
    /// A plain umount does the same if the pool was mounted with --blkdev, or if umount.fuse.shardfs is installed.
    /// Otherwise it is safe too, but returns before the last commit is on the shards.
    #[command(visible_alias = "umount", after_long_help = epilogue::UNMOUNT)]
    Unmount(UnmountArgs),

    /// Wait until everything written so far is durable
    ///
    /// The kernel passes sync(1) on only to a pool that is mounted with --blkdev. fsync(2) works as usual.
    #[command(after_long_help = epilogue::SYNC)]
    Sync {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
    },

    /// Show whether the data is safe, and what to do next
    ///
    /// Reports the pool's health, how many more shards may fail with no data lost, the state and use of each
    /// shard, the last scrub, and any job that is running.
    #[command(after_long_help = epilogue::STATUS)]
    Status(StatusArgs),

    /// Create, compare, restore and delete snapshots
    ///
    /// A snapshot is a read-only view of a tree at one moment. It costs the same at any size, and shares every
    /// unchanged block. In a mount it is the directory .snapshots/NAME, and mkdir and rmdir in .snapshots create
    /// and delete snapshots.
    #[command(subcommand, after_long_help = epilogue::SNAPSHOT)]
    Snapshot(SnapshotCommand),

    /// List the versions of a file that snapshots hold
    #[command(after_long_help = epilogue::HISTORY)]
    History {
        /// A file or directory in a mounted pool
        path: PathBuf,
        #[command(flatten)]
        output: OutputArgs,
    },

    /// Create, list and delete writable clones
    ///
    /// A clone is a writable tree that starts as a snapshot and shares its unchanged blocks. In a mount it is the
    /// directory .clones/NAME, with a .snapshots of its own.
    #[command(subcommand, after_long_help = epilogue::CLONE)]
    Clone(CloneCommand),

    /// Copy snapshots to another pool, here or over ssh
    ///
    /// Finds the newest snapshot that both pools have, and sends each later one with its name and time. It costs what
    /// has changed, and the pools may differ in every setting. DEST's live tree becomes the newest snapshot. To
    /// restore, run it the other way.
    ///
    /// A snapshot appears only when it is whole, and a transfer that was cut goes on where it stopped. Nothing at DEST
    /// is destroyed: if that has changed since the common snapshot, the command refuses. HOST needs shardfs on its path.
    #[command(after_long_help = epilogue::REPLICATE)]
    Replicate(ReplicateArgs),

    /// Write a snapshot to standard output, as a stream for receive
    ///
    /// The stream holds files, so any pool of this or a later release can receive it. It is compressed, and is not
    /// encrypted.
    #[command(after_long_help = epilogue::SEND)]
    Send(SendArgs),

    /// Read a snapshot from standard input, as send wrote it
    ///
    /// The snapshot appears, and the live tree becomes the same as it, only when all of it has arrived and been checked.
    /// Several streams may follow each other. The pool gains the feature "receiving", which shardfs 1.0 refuses.
    #[command(after_long_help = epilogue::RECEIVE)]
    Receive(ReceiveArgs),

    /// Reclaim free space now, and wait for it
    ///
    /// Gives the space of deleted files, snapshots and clones back to the disks. After a purge it also erases the
    /// purged bytes, which may rewrite all that has been stored since the file was made.
    #[command(after_long_help = epilogue::GC)]
    Gc {
        #[arg(help = TARGET_HELP)]
        target: PathBuf,
        /// Leave no deleted byte on any shard, though that may rewrite most of the pool
        #[arg(long)]
        erase: bool,
        #[command(flatten)]
        output: OutputArgs,
    },

    /// Remove a file or directory from every snapshot
    ///
    /// The live tree and the clones are left alone, and so is everything else in the snapshots. A file goes under
    /// every name that it has had. Of a directory, what is below it goes. The report names the places that keep
    /// something. If a snapshot that has it is held, nothing is purged.
    ///
    /// Run gc afterwards, which erases the bytes from the shards.
    #[command(after_long_help = epilogue::PURGE)]
    Purge(PurgeArgs),

    /// Show or set the limit on the file data of the main tree or a clone
    ///
    /// It counts the bytes in the live files, less holes, before compression and sharing. Snapshots do not count.
    /// A write beyond it fails with EDQUOT, deleting always works, and df there shows the limit.
    ///
    /// With the first limit the pool gains the feature "rules", which shardfs 1.0 refuses.
    #[command(after_long_help = epilogue::QUOTA)]
    Quota(QuotaArgs),

    /// Show or change how new data is written
    ///
    /// Whatever is not named stays as it is. What is stored already is not rewritten, and stays readable.
    #[command(after_long_help = epilogue::SET)]
    Set(SetArgs),

    /// Change the pool's passphrase, or add one
    ///
    /// No data is rewritten, and the key stays the same. So the key file still opens the pool, and so does an earlier
    /// passphrase with a copy of a label from its time. After a crash, either the old or the new passphrase works.
    /// A shard that is away gets the new one when it is back.
    #[command(after_long_help = epilogue::PASSPHRASE)]
    Passphrase(PassphraseArgs),

    /// Rewrite scattered files so that they read fast from disks that seek
    ///
    /// Files that lie in order are left alone. The pool may stay in use, and snapshots, clones and copies go on
    /// sharing their blocks. The old bytes are waste afterwards, which gc reclaims at once.
    ///
    /// A pool that shardfs 1.0 made gains the feature "bands", after which that release refuses it.
    #[command(after_long_help = epilogue::DEFRAG)]
    Defrag(DefragArgs),

    /// Check an unmounted pool, and optionally repair it
    ///
    /// Reads every byte, parity included, verifies the trees, link counts and reference counts, and names the
    /// shards and files concerned. It changes nothing without --repair. A crash never makes it necessary.
    ///
    /// It does not write to a directory that lacks its label, and names the shard replace command to run instead.
    #[command(after_long_help = epilogue::FSCK)]
    Fsck(FsckArgs),

    /// Check and heal a pool that may be in use
    ///
    /// Verifies every piece on every shard, and rebuilds the bad ones from the others. Run it about once a month,
    /// so that damage is found while parity still covers it.
    ///
    /// It does not write to a directory that lacks its label, and names the shard replace command to run instead.
    #[command(after_long_help = epilogue::SCRUB)]
    Scrub(ScrubArgs),

    /// Add, remove and replace shards
    ///
    /// Each command waits until its work is done, and the pool may stay in use meanwhile.
    #[command(subcommand, after_long_help = epilogue::SHARD)]
    Shard(ShardCommand),

    /// Move data onto emptier shards, so that their space can be used
    ///
    /// Each stripe needs K+M shards with room, so one new disk beside full ones adds nothing until some data has
    /// moved to it. This copies as little as it can. The pool may stay in use, and snapshots and clones go on sharing
    /// their blocks. status says when it would help.
    #[command(after_long_help = epilogue::REBALANCE)]
    Rebalance(RebalanceArgs),

    /// Rewrite a pool with another geometry or codec
    ///
    /// Whatever is not named stays as it is. The pool may stay in use, and snapshots and clones go on sharing
    /// their blocks.
    #[command(after_long_help = epilogue::RESTRIPE)]
    Restripe(RestripeArgs),

    /// Copy files out of shards, with no pool directory and no mount
    ///
    /// Needs any K shards, in any order, and writes nothing to them.
    #[command(after_long_help = epilogue::EXTRACT)]
    Extract(ExtractArgs),

    /// Print a completion script for a shell
    #[command(after_long_help = epilogue::COMPLETIONS)]
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },

    /// Write the man page of every command
    #[command(hide = true)]
    Manpages {
        /// The directory to write them to
        dir: PathBuf,
    },

    /// Write the drop-ins that order each pool after its disks, as a generator of systemd
    #[command(hide = true)]
    OrderUnits {
        /// The directories that systemd passes; the first is written to
        #[arg(required = true)]
        dirs: Vec<PathBuf>,
    },

    /// Be the far side of replicate, on standard input and output
    #[command(hide = true)]
    ReplicatePeer,

    /// Take a mount away even if it is busy, for a daemon that has had a signal
    #[command(hide = true)]
    Withdraw {
        /// The mount point
        mountpoint: PathBuf,
    },
}

/// The flag of every command that can answer in JSON.
#[derive(Debug, Args)]
pub struct OutputArgs {
    /// Print one JSON document instead of text
    #[arg(long)]
    pub json: bool,
}

impl OutputArgs {
    pub fn style(&self) -> Style {
        if self.json { Style::Json } else { Style::Text }
    }
}

/// What opens a pool that has no pool directory. A command that takes these makes the group `secret` required.
#[derive(Debug, Args)]
pub struct SurvivorArgs {
    /// The surviving shards, in any order
    #[arg(value_name = "SHARD", required = true, value_hint = ValueHint::DirPath)]
    pub shards: Vec<OsString>,
    /// Read the pool's key from FILE
    #[arg(long, value_name = "FILE", group = "secret")]
    pub key_file: Option<PathBuf>,
    /// Read the pool's passphrase from FILE
    #[arg(long, value_name = "FILE", group = "secret")]
    pub passphrase_file: Option<PathBuf>,
}

fn nonzero_size(value: &str) -> Result<u64, String> {
    match text::parse_size(value)? {
        0 => Err("the size must be more than zero".to_owned()),
        bytes => Ok(bytes),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStringExt;

    use clap::CommandFactory;

    use super::*;

    fn parse(line: &str) -> Result<Cli, clap::Error> {
        Cli::try_parse_from(line.split_whitespace())
    }

    fn check_examples(command: &clap::Command) {
        let help = command
            .get_after_long_help()
            .unwrap_or_else(|| panic!("{command} has no examples"))
            .to_string();
        let examples: Vec<_> = help.lines().filter_map(|line| line.strip_prefix("  $ ")).collect();
        assert!(!examples.is_empty(), "{command} has no examples");
        for example in examples {
            parse(example.split(['<', '>']).next().unwrap().trim_end())
                .unwrap_or_else(|error| panic!("{example}: {error}"));
        }
        for sub in command.get_subcommands().filter(|sub| !sub.is_hide_set()) {
            check_examples(sub);
        }
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        Cli::command().debug_assert();
        check_examples(&Cli::command());
    }

    #[test]
    fn dedup_takes_a_size_only_after_an_equals_sign() {
        for (flag, expected) in [("", None), ("--dedup", Some(65536)), ("--dedup=4K", Some(4096))] {
            let Command::Init(init) = parse(&format!("shardfs init {flag} p a b")).unwrap().command else {
                panic!()
            };
            assert_eq!((init.dedup, init.shards.len()), (expected, 2));
        }
    }

    #[test]
    fn the_passphrase_file_goes_anywhere() {
        for line in [
            "shardfs snapshot list p --passphrase-file f",
            "shardfs import p a --passphrase-file f",
        ] {
            assert_eq!(parse(line).unwrap().passphrase_file, Some("f".into()), "{line}");
        }
        let Command::Mount(mount) = parse("shardfs --passphrase-file f mount p m").unwrap().command else {
            panic!()
        };
        assert_eq!(mount.passphrase_file, Some("f".into()));
    }

    #[test]
    fn names_and_paths_are_bytes() {
        let odd = || OsString::from_vec(b"caf\xe9".to_vec());
        let cli = Cli::try_parse_from(["shardfs".into(), "snapshot".into(), "create".into(), odd(), odd()]).unwrap();
        let Command::Snapshot(SnapshotCommand::Create { target, name, .. }) = cli.command else {
            panic!()
        };
        assert_eq!((target.into_os_string(), name), (odd(), odd()));
    }

    #[test]
    fn contradictions_are_usage_errors() {
        for line in [
            "import p a",
            "import p --key-file k",
            "extract d a",
            "extract d a --key-file k --without-key",
            "status p --json --prometheus",
            "fsck p --discard-lost",
            "fsck p --preen --repair",
            "scrub p --rate 0",
            "mount p m --shard-timeout 0",
        ] {
            assert!(parse(&format!("shardfs {line}")).is_err(), "{line}");
        }
    }
}
