//! Losing the host: `import` makes a pool directory from any k shards, and `extract` copies files out
//! with no mount and no index. Neither writes to a shard.

use crate::rig::{MIB, Rig};

/// Makes every kind of file, with metadata, in the current directory.
const MENAGERIE: &str =
    "mkdir -p sub/empty locked && echo text > sub/file && ln sub/file link && ln -s ../../outside sub/symlink
    mkfifo fifo && mknod null c 1 3 && echo odd > $'new\\nline\\xff' && echo in > locked/in
    truncate -s 1G sparse && echo end >> sparse
    chown 12:34 sub/file && chown -h 56:78 sub/symlink && chmod 4751 sub/file && chmod 500 locked
    setfattr -n user.colour -v blue sub/file sub && setfacl -m u:99:r sparse
    touch -h -d '2001-02-03 04:05:06.789' sub/file sub/symlink sub locked";

fn metadata(rig: &Rig, dir: &str) -> String {
    let list = "find . -printf '%p %y %m %U:%G %T@ %l' '(' -type d -o -printf ' %s %n' ')' -printf '\\n' | sort";
    rig.sh(&format!(
        "cd {dir} && {list} && getfattr -d -m - sub sub/file sparse && stat -c %t:%T null"
    ))
    .stdout
}

#[test]
fn import_needs_any_k_shards_and_the_key() {
    let rig = Rig::filled(6, "", 2 * MIB);
    rig.sh("shardfs snapshot create pool s && shardfs clone create pool s c && mv pool/key key && rm -r pool d1 d4");
    let before = rig.fingerprint("d?");
    rig.try_sh("shardfs import pool d0 d2 d3 --key-file key")
        .exits(1)
        .says("found 3");
    rig.try_sh("printf '%064d\\n' 7 > other && shardfs import pool d? --key-file other")
        .exits(1)
        .says("wrong key");
    rig.sh("test ! -e pool && shardfs import pool d5 d0 d3 d2 --key-file key")
        .says("degraded");
    assert_eq!(rig.fingerprint("d?"), before);
    rig.try_sh("shardfs import pool d? --key-file key")
        .exits(1)
        .says("already");
    rig.expect_state("degraded", 0);
    rig.sh("shardfs mount pool mnt && for at in . .snapshots/s .clones/c; do diff -r want mnt/$at; done");
    rig.sh("shardfs shard replace mnt d1 n1 && shardfs shard replace mnt d4 n4");
    rig.store("later", MIB);
    rig.expect_state("healthy", 2);
    rig.finish();
    rig.compare_without("d0 d5");
}

#[test]
fn a_shard_left_out_of_an_import_can_be_added_back() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("mv pool/key key && rm -r pool && shardfs import pool d0 d2 --key-file key && shardfs mount pool mnt");
    rig.store("later", MIB);
    rig.sh("shardfs shard add mnt d1");
    rig.await_health();
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn import_and_extract_after_a_crash_have_all_that_was_acknowledged() {
    let rig = Rig::mounted(3, "");
    rig.fill(MIB);
    for index in 0..3 {
        rig.store(&format!("f{index}"), 70_000);
    }
    rig.kill();
    rig.sh("mv pool/key key && rm -r pool d0 && shardfs extract out d1 d2 --key-file key && diff -r want out");
    rig.sh("shardfs import pool d1 d2 --key-file key && shardfs mount pool mnt && diff -r want mnt");
}

#[test]
fn extract_keeps_metadata() {
    let rig = Rig::mounted(3, "");
    rig.fill(2 * MIB);
    rig.sh(&format!("cd mnt\n{MENAGERIE}"));
    let expected = metadata(&rig, "mnt");
    rig.sh("shardfs unmount mnt && mv pool/key key && rm -r pool d0");
    let before = rig.fingerprint("d?");
    rig.sh("shardfs extract out d2 d1 --key-file key && cmp {want,out}/big && test ! -e outside");
    assert_eq!(metadata(&rig, "out"), expected);
    rig.sh(
        "test out/link -ef out/sub/file && test $(stat -c %b out/sparse) -lt 100 && test $(tail -c 4 out/sparse) = end",
    );
    assert_eq!(rig.fingerprint("d?"), before);
    rig.try_sh("shardfs extract out d? --key-file key")
        .exits(1)
        .says("not empty");
    rig.try_sh("shardfs extract d1/out d? --key-file key")
        .exits(1)
        .says("overlaps");
}

#[test]
fn extract_chooses_a_snapshot_a_clone_or_a_path() {
    let rig = Rig::mounted(3, "");
    rig.fill(100_000);
    rig.sh("shardfs snapshot create mnt s && shardfs clone create mnt s c && rm -r mnt/big && ln -s docs mnt/via");
    rig.sh("echo one > mnt/.clones/c/mark && shardfs snapshot create mnt t --clone c && echo two > mnt/.clones/c/mark");
    rig.sh("shardfs unmount mnt");
    let extract = |flags: &str| {
        rig.try_sh(&format!(
            "rm -rf out; shardfs extract out d? --key-file pool/key {flags}"
        ))
    };
    extract("--snapshot s").exits(0);
    rig.sh("diff -r want out");
    for (flags, mark) in [("--clone c", "two\n"), ("--clone c --snapshot t", "one\n")] {
        extract(flags).exits(0);
        assert_eq!(rig.sh("diff -r -x mark want out && cat out/mark").stdout, mark);
    }
    for (flags, files) in [
        ("--path /docs", "out/docs/small out/docs/tiny"),
        ("--path docs/tiny", "out/docs/tiny"),
        ("--snapshot s --path /big", "out/big"),
    ] {
        extract(flags).exits(0);
        assert_eq!(rig.sh("find out -type f | sort | xargs").stdout.trim(), files);
    }
    for flags in [
        "--snapshot none",
        "--clone none",
        "--path /big",
        "--path ../d0",
        "--path via/tiny",
    ] {
        extract(flags).exits(1);
        rig.sh("test ! -e out");
    }
}

#[test]
fn extract_carries_on_past_damage_and_marks_what_is_partial() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("shardfs mount pool mnt");
    rig.store("big.partial", 5000);
    rig.sh("shardfs unmount mnt");
    for piece in &rig.stripe_of(3, "big", 500_000)[..2] {
        piece.rot();
    }
    rig.try_sh("shardfs extract out d? --key-file pool/key")
        .exits(1)
        .says("/big:")
        .says("1 could not");
    rig.sh("diff -r {want,out}/docs && cmp {want,out}/big.partial && test ! -e out/big");
    rig.sh("test $(wc -c < out/big.partial.partial) = 1048576
        test $(cmp -l want/big out/big.partial.partial | wc -l) -le 65536");
}

#[test]
fn extract_without_the_key_checks_hashes_and_says_so() {
    let rig = Rig::filled(3, "", MIB);
    rig.stripe_of(3, "big", 500_000)[0].rot();
    rig.sh("rm -r pool && shardfs extract out d? --without-key && diff -r want out")
        .says("not authenticated");
    rig.try_sh("shardfs extract other d?").exits(2);
}
