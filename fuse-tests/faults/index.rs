//! The index is derived state. Whatever happens to it is noticed, and nothing is freed on its word.
//! Each pool here shares blocks between volumes, so that wrong counts would free live data.

use super::steps::problems;
use crate::rig::{MIB, Rig};

/// An unmounted pool whose index in `old` predates its snapshot.
fn shared() -> Rig {
    let rig = Rig::filled(3, "", 2 * MIB);
    rig.sh("cp -a pool/index old && shardfs snapshot create pool s && shardfs mount pool mnt");
    rig.sh("touch mnt/big && shardfs unmount mnt");
    rig
}

#[track_caller]
fn expect_deletion_spares_the_snapshot(rig: &Rig) {
    rig.sh("rm -r mnt/big mnt/docs && shardfs gc mnt && shardfs unmount mnt");
    rig.sh(
        "shardfs mount pool mnt && diff -r want mnt/.snapshots/s && shardfs snapshot delete mnt s && shardfs gc mnt",
    );
    assert!(rig.stored_bytes("d?") < MIB as u64, "the space was not freed");
    rig.sh("shardfs unmount mnt");
}

#[track_caller]
fn survives(harm: &str) {
    let rig = shared();
    rig.sh(harm);
    rig.compare();
    assert_eq!(problems(&rig.report("fsck pool", 4)), ["index"]);
    assert_eq!(problems(&rig.report("fsck pool --repair", 1)), ["index"]);
    rig.report("fsck pool", 0);
    rig.sh(harm);
    rig.sh("shardfs mount pool mnt");
    expect_deletion_spares_the_snapshot(&rig);
    rig.report("fsck pool", 0);
}

#[test]
fn deleted() {
    survives("rm -r pool/index");
}

#[test]
fn overwritten_with_noise() {
    survives("find pool/index -type f -exec shred -n 1 -x {} +");
}

#[test]
fn truncated() {
    survives("find pool/index -type f -name db -exec truncate -s 100 {} +");
}

#[test]
fn old() {
    survives("rm -r pool/index && cp -a old pool/index");
}

#[test]
fn from_another_pool() {
    survives("rm -rf pool2 e? pool/index && shardfs init pool2 e0 e1 --key-file pool/key && cp -a pool2/index pool");
}

#[test]
fn on_a_full_disk() {
    let rig = shared();
    rig.sh("mv pool home");
    rig.tmpfs("pool", 4);
    rig.sh("cp -a home/. pool && shardfs mount pool mnt && ! cat /dev/zero > pool/filler");
    rig.sh(
        "for n in 1 2 3 4 5; do shardfs snapshot create mnt t$n; touch mnt/big; shardfs snapshot delete mnt t$n; done",
    );
    expect_deletion_spares_the_snapshot(&rig);
    rig.sh("rm pool/filler && shardfs mount pool mnt");
    rig.finish();
}

#[test]
fn deleted_and_with_no_room_for_another() {
    let rig = shared();
    rig.sh("mv pool home");
    rig.tmpfs("pool", 1);
    rig.sh("cp -a home/{pool.toml,key,anchor} pool && ! cat /dev/zero > pool/filler");
    rig.sh("shardfs mount pool mnt && diff -r want mnt && shardfs status mnt")
        .says("full");
    expect_deletion_spares_the_snapshot(&rig);
    rig.sh("rm pool/filler && shardfs mount pool mnt");
    rig.finish();
}
