//! An encrypted pool shows no plain text on its shards or in its index, and its passphrase with the
//! shards is enough to get everything back.

use std::collections::HashSet;

use crate::rig::{MIB, Rig};

const SECRETS: &str = "mkdir mnt/SECRET-dir && echo SECRET-inline > mnt/SECRET-dir/SECRET-name
    seq -f SECRET-%.0f 100000 > mnt/long && ln -s SECRET-target mnt/link && setfattr -n user.SECRET -v SECRET-value mnt/long
    shardfs snapshot create mnt SECRET-snapshot && shardfs clone create mnt SECRET-snapshot SECRET-clone";

#[test]
fn no_plain_text_reaches_a_shard_or_the_pool_directory() {
    for (flags, grep_exit) in [("--dedup", 0), ("--dedup --encrypt", 1)] {
        let rig = Rig::mounted(4, flags);
        rig.sh(SECRETS);
        // A head that is being replaced would vanish under grep.
        rig.sh("shardfs sync mnt");
        rig.try_sh("grep -rl SECRET d? pool").exits(grep_exit);
        rig.sh(
            "shardfs restripe mnt --data 2 --parity 2 && rm -r d0 && shardfs shard replace mnt d0 d0 && shardfs gc mnt",
        );
        rig.finish();
        rig.try_sh("grep -rl SECRET d? pool").exits(grep_exit);
    }
}

#[test]
fn no_key_stream_repeats_across_a_crash_a_restripe_and_a_rollback() {
    let rig = Rig::mounted(3, "--encrypt");
    let write = "head -c 1M /dev/zero | tr '\\0' x > mnt/same && shardfs sync mnt";
    rig.sh("shardfs unmount mnt && mkdir old && cp -a d? old");
    rig.sh(&format!("shardfs mount pool mnt && {write}"));
    rig.kill();
    rig.sh(&format!(
        "cp -a d0 first && shardfs mount pool mnt && {write} && shardfs unmount mnt && cp -a d0 second"
    ));
    rig.sh("shardfs restripe pool --data 1 && mkdir newer && mv d? newer && mv old/* .");
    rig.sh(&format!(
        "shardfs mount pool mnt --accept-rollback && {write} && shardfs unmount mnt"
    ));
    // The plain text is the same everywhere, so equal pieces in two places would mean equal key streams.
    let mut places = HashSet::new();
    let mut bodies = HashSet::new();
    for piece in ["first", "second", "newer/d0", "d0"]
        .iter()
        .flat_map(|shard| rig.full_pieces(shard))
    {
        let is_new = places.insert((piece.file.file_name().unwrap().to_owned(), piece.at));
        assert_eq!(bodies.insert(piece.read().split_off(16_384)), is_new, "{piece:?}");
    }
    assert!(bodies.len() >= 45);
}

#[test]
fn the_shards_and_the_passphrase_are_enough() {
    let rig = Rig::empty();
    rig.sh("echo 'correct horse' > right && echo 'wrong horse' > wrong");
    rig.sh("shardfs init pool d0 d1 d2 --encrypt --passphrase-file right && test ! -e pool/key");
    rig.try_sh("setsid -w shardfs mount pool mnt")
        .exits(1)
        .says("SHARDFS_PASSPHRASE_FILE");
    rig.try_sh("shardfs mount pool mnt --passphrase-file wrong")
        .exits(1)
        .says("wrong passphrase");
    rig.sh("shardfs mount pool mnt --passphrase-file right");
    rig.fill(MIB);
    rig.sh("shardfs shard replace mnt d0 n0 && shardfs unmount mnt && SHARDFS_PASSPHRASE_FILE=right shardfs fsck pool");
    rig.try_sh("grep -r horse pool d? n0").exits(1);

    rig.sh("rm -r pool d0 d1");
    rig.try_sh("shardfs import pool n0 d2 --passphrase-file wrong")
        .exits(1)
        .says("wrong passphrase");
    rig.try_sh("shardfs extract out n0 d2 --without-key")
        .exits(1)
        .says("encrypted");
    rig.sh("test ! -e pool && shardfs extract out n0 d2 --passphrase-file right && diff -r want out");
    rig.sh("shardfs import pool n0 d2 --passphrase-file right && test ! -e pool/key");
    rig.sh("SHARDFS_PASSPHRASE_FILE=right shardfs mount pool mnt && diff -r want mnt");
}

#[test]
fn an_encrypted_pool_is_read_around_damage_and_repaired() {
    let rig = Rig::filled(3, "--encrypt", MIB);
    for index in 0..3 {
        rig.full_pieces(&format!("d{index}"))[index].forge();
    }
    rig.compare();
    rig.report("fsck pool --repair", 1);
    rig.compare_without("d0");
}
