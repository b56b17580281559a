//! Places that do not hold the shard they should: empty, swapped, doubled or another pool's.
//! Identity comes from the label, and a place without the right one is never written to.

use super::steps::problems;
use crate::rig::{MIB, Rig};

#[track_caller]
fn expect_untouched_until_replaced(rig: &Rig) {
    rig.store("later", MIB);
    rig.expect_state("degraded", 0);
    assert_eq!(rig.shard("d1")["state"], "missing");
    rig.try_sh("shardfs scrub mnt").exits(4).says("shard replace");
    rig.sh("diff -r want mnt && shardfs unmount mnt");
    rig.try_sh("shardfs fsck pool --repair").exits(4).says("shard replace");
    assert_eq!(problems(&rig.report("fsck pool", 4)), ["missing d1"]);
    assert_eq!(rig.sh("ls -A d1").stdout, "");
    rig.sh("shardfs shard replace pool d1 d1 && shardfs fsck pool");
    rig.expect_state("healthy", 1);
    rig.compare_without("d0");
}

#[test]
fn an_empty_directory_before_a_mount_is_left_empty() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("rm -r d1 && mkdir d1 && shardfs mount pool mnt");
    expect_untouched_until_replaced(&rig);
}

#[test]
fn an_empty_directory_during_a_mount_is_left_empty() {
    let rig = Rig::mounted(3, "");
    rig.fill(MIB);
    rig.sh("mv d1 gone && mkdir d1");
    expect_untouched_until_replaced(&rig);
}

#[test]
fn the_mount_point_of_a_disk_that_drops_out_is_left_empty() {
    let rig = Rig::empty();
    rig.tmpfs("d1", 64);
    rig.sh("shardfs init pool d0 d1 d2 && shardfs mount pool mnt");
    rig.fill(MIB);
    rig.sh("umount -l d1");
    expect_untouched_until_replaced(&rig);
}

#[test]
fn swapped_paths_do_not_matter() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("mv d0 held && mv d2 d0 && mv held d2 && shardfs mount pool mnt && diff -r want mnt");
    rig.store("later", MIB);
    rig.expect_state("healthy", 1);
    rig.finish();
    rig.compare_without("d1");
}

#[test]
fn a_duplicate_and_a_stranger_are_named_and_untouched() {
    let rig = Rig::filled(6, "", MIB);
    rig.sh("rm -r d4 d5 && cp -a d0 d4 && shardfs init pool2 d5 e1 e2 --key-file pool/key");
    let before = rig.fingerprint("d4 d5");
    rig.sh("shardfs mount pool mnt && diff -r want mnt");
    rig.store("later", MIB);
    rig.expect_state("degraded", 0);
    assert!(rig.shard("d4")["reason"].as_str().unwrap().contains("duplicate"));
    assert!(rig.shard("d5")["reason"].as_str().unwrap().contains("another pool"));
    rig.try_sh("shardfs shard replace mnt d5 d5").exits(1).says("not empty");
    rig.sh("shardfs unmount mnt");
    rig.try_sh("shardfs fsck pool --repair")
        .exits(4)
        .says("duplicate")
        .says("another pool");
    assert_eq!(rig.fingerprint("d4 d5"), before);
    rig.sh("shardfs fsck pool2");
}

#[test]
fn one_shard_given_twice_counts_once() {
    let rig = Rig::filled(3, "", MIB);
    rig.try_sh("shardfs init pool2 e0 e1 e0").exits(1).says("twice");
    rig.try_sh("ln -s d0 alias && shardfs import pool2 d0 alias --key-file pool/key")
        .exits(1)
        .says("duplicate");
    rig.sh("rm -r d1 && ln -s d0 d1 && shardfs mount pool mnt && diff -r want mnt");
    rig.store("later", MIB);
    rig.expect_state("degraded", 0);
}

#[test]
fn too_few_shards_are_refused_with_the_count() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("mv d0 d0.away && mv d1 d1.away");
    let before = rig.fingerprint("d2");
    rig.try_sh("shardfs mount pool mnt")
        .exits(1)
        .says("found 1")
        .says("d0")
        .says("d1");
    rig.try_sh("shardfs fsck pool --repair --discard-lost").exits(8);
    rig.expect_state("failed", 0);
    assert_eq!(rig.fingerprint("d2"), before);
    rig.sh("mv d0.away d0 && mv d1.away d1 && shardfs fsck pool");
}
