//! Other people's programs on a mount: the pjdfstest and fsx suites, git, SQLite, rsync and tar.
//! The pool must be clean after each.

use super::Site;
use super::install::as_installed;
use crate::rig::is_soak;

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.01
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

const FSX: &str = "
flen = 6291456
[opsize]
max = 400000
[weights]
close_open = 1
read = 10
write = 10
mapread = 10
mapwrite = 10
invalidate = 2
truncate = 2
fsync = 1
fdatasync = 1
posix_fallocate = 2
punch_hole = 4
sendfile = 2
posix_fadvise = 4
copy_file_range = 4
";

/// A tree with one of everything that an archive can keep.
const ODD_TREE: &str = r#"
    mkdir -p src/a/b/c src/empty src/shared
    for n in $(seq 60); do head -c $((n * n * 97)) /dev/urandom > src/a/f$n; done
    ln src/a/f9 src/a/b/hard; ln -s ../f1 src/a/b/soft; ln -s nowhere src/dangling
    mkfifo src/fifo; mknod src/null c 1 3; mknod src/wide b 4000 1000000
    truncate -s 20M src/sparse; echo end >> src/sparse
    echo odd > src/$'new\nline \xff'
    chown 12345:54321 src/a/f2; chmod 4755 src/a/f2; chmod 3777 src/shared
    setfattr -n user.colour -v blue src/a/f3
    setfacl -m u:12345:rw src/a/f4; setfacl -dm g:54321:rx src/empty
    touch -d '1969-07-20 20:17:40.123456789' src/a/f5; touch -d '2106-02-08 01:02:03.000000001' src/a/f6
"#;

#[test]
fn pjdfstest_finds_no_failure() {
    let site = Site::empty();
    site.write("pjdfstest.toml", PJDFSTEST);
    // pjdfstest leaks descriptors, which stop any filesystem from being remounted. So each case that
    // remounts is skipped at first, and then has a process to itself.
    let run = as_installed(
        &site,
        "mkdir other; shardfs init pool d{0..5}; shardfs mount pool mnt --allow-other -o suid,dev
        run() { NO_COLOR=1 RUST_BACKTRACE=0 pjdfstest -c pjdfstest.toml -p $PWD/mnt -s $PWD/other $@ | grep -v ' ok$'; }
        run | tee first; sed -i '/allow_remount/s/false/true/' pjdfstest.toml
        for case in $(grep -oE '^[a-z:]+erofs_[a-z_]+' first); do run --exact pjdfstest::tests::$case; done
        shardfs unmount mnt; shardfs fsck pool",
    );
    let count = |what: &str| -> usize {
        let summaries = run.stdout.lines().filter(|line| line.starts_with("Summary: "));
        let number = |line: &str| {
            line.split_once(what)?
                .0
                .split_whitespace()
                .last()?
                .parse::<usize>()
                .ok()
        };
        summaries.map(|line| number(line).unwrap()).sum()
    };
    println!("pjdfstest: {} passed, {} failed", count(" passed"), count(" failed"));
    // The one case left out needs a link limit, which glibc does not know for FUSE.
    assert!(count(" failed") == 0 && count(" passed") >= 397, "{}", run.stdout);
}

fn fsx(init_flags: &str) {
    let site = Site::with(init_flags, "--cache 8M");
    site.write("fsx.toml", FSX);
    let operations = if is_soak() { 15_000 } else { 1500 };
    site.sh(&format!(
        "fsx -f fsx.toml -N {operations} -S 1 mnt/one & other=$!
        fsx -f fsx.toml -N {operations} -S 2 mnt/two & last=$!
        for n in 1 2 3; do sleep 0.3; shardfs snapshot create mnt s$n; shardfs gc mnt; done
        wait $other; wait $last; cksum mnt/one mnt/two > sums"
    ));
    site.remount();
    site.sh("cksum mnt/one mnt/two | cmp - sums");
    site.finish();
}

#[test]
fn fsx_finds_no_wrong_byte() {
    fsx("");
}

#[test]
fn fsx_finds_no_wrong_byte_with_dedup_and_compression() {
    fsx("--dedup --compress zstd");
}

#[test]
fn git_keeps_a_repository() {
    let site = Site::mounted();
    let setup = "export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME,EMAIL}=test";
    site.sh(&format!(
        "{setup}; git init -qb main mnt/repo; cd mnt/repo
        for round in 1 2 3 4; do
            mkdir dir$round; for n in $(seq 40); do seq $((n * round * 20)) > dir$round/$n; done
            echo $round >> log; git add .; git commit -qm $round
        done
        git checkout -qb side HEAD~2; git mv dir1 moved; git commit -qm moved
        git checkout -q main; git merge -q --no-edit side; git gc -q --prune=now; git clone -q . ../copy"
    ));
    site.remount();
    site.sh(&format!(
        "{setup}; for repo in repo copy; do
            git -C mnt/$repo fsck --full --strict; test -z \"$(git -C mnt/$repo status --porcelain)\"
        done
        diff -r -x .git mnt/repo mnt/copy"
    ));
    site.finish();
}

#[test]
fn sqlite_writers_share_a_write_ahead_log() {
    let site = Site::mounted();
    site.sh("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(who, body); create index i on t(body)'")
        .says("wal");
    site.sh("for who in 1 2 3; do
            for n in $(seq 100); do echo \"insert into t values($who, randomblob(3000));\"; done |
                sqlite3 -bail -cmd '.timeout 60000' mnt/db & writers+=($!)
        done
        shardfs snapshot create mnt during
        for writer in ${writers[@]}; do wait $writer; done
        sqlite3 mnt/db 'delete from t where who = 2; vacuum'
        shardfs clone create mnt during copy");
    site.remount();
    assert_eq!(
        site.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'")
            .stdout,
        "ok\n200\n"
    );
    assert_eq!(
        site.sh("sqlite3 mnt/.clones/copy/db 'pragma integrity_check'").stdout,
        "ok\n"
    );
    site.finish();
}

#[test]
fn rsync_and_tar_keep_every_attribute() {
    let site = Site::mounted();
    site.sh(ODD_TREE);
    site.sh("rsync -aHAXS --modify-window=-1 src/ mnt/synced/
        echo more >> src/a/f60; rm src/a/f7; rsync -aHAX --modify-window=-1 --inplace --no-W --delete src/ mnt/synced/
        keep='--format=posix --acls --xattrs --sparse --numeric-owner --warning=no-timestamp'
        tar $keep -cf mnt/all.tar src; tar $keep -xpf mnt/all.tar -C mnt");
    site.remount();
    for copy in ["synced", "src"] {
        let differences = site
            .sh(&format!("rsync -aHAXcni --modify-window=-1 --delete src/ mnt/{copy}/"))
            .stdout;
        assert_eq!(differences, "", "in {copy}");
    }
    site.sh("tar -df mnt/all.tar -C mnt; test $(du -k mnt/src/sparse | cut -f1) -lt 1024");
    site.finish();
}
