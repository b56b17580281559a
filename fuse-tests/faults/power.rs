//! Power cuts on real ext4 disks, the pool directory's among them. What was acknowledged survives, even
//! if m disks die with the cut.

use crate::rig::{MIB, Rig};

const DISKS: &str = "pool disk0 disk1 disk2";

/// A 2+1 pool that has just been made.
fn on_ext4() -> Rig {
    let rig = Rig::empty();
    rig.ext4(DISKS, 32);
    rig.sh("mkdir want && shardfs init pool disk0/d0 disk1/d1 disk2/d2");
    rig
}

/// Cuts the power, and shows with a file on each disk that the cut drops what was not flushed.
#[track_caller]
fn cut_power(rig: &Rig, disks: &str) {
    if rig.daemon("pool").is_some() {
        rig.kill();
    }
    rig.sh(&format!("for d in {disks}; do echo unflushed > $d/canary; done"));
    rig.yank(disks);
    rig.replug(disks);
    rig.sh(&format!("for d in {disks}; do test ! -s $d/canary; done"));
}

#[test]
fn a_new_pool_survives_a_power_cut() {
    let rig = on_ext4();
    cut_power(&rig, DISKS);
    rig.expect_state("healthy", 1);
    rig.sh("test -s pool/anchor && shardfs fsck pool && shardfs mount pool mnt");
    rig.store("first", 100_000);
    rig.finish();
}

#[test]
fn fsynced_files_survive_power_cuts_and_any_one_dead_disk() {
    let rig = on_ext4();
    // The first fsync ends in a new segment file and a new head. The second only appends.
    for (round, sizes) in [[MIB].as_slice(), &[3000, 20_000]].into_iter().enumerate() {
        rig.sh("shardfs mount pool mnt");
        for bytes in sizes {
            rig.store(&format!("f{round}-{bytes}"), *bytes);
        }
        cut_power(&rig, DISKS);
        for dead in ["disk0/d0", "disk1/d1", "disk2/d2"] {
            rig.compare_without(dead);
        }
    }
    rig.sh("shardfs mount pool mnt && diff -r want mnt");
    rig.await_health();
    rig.finish();
}

#[test]
fn a_finished_replace_survives_a_power_cut_and_a_dead_disk() {
    let rig = on_ext4();
    rig.ext4("disk3", 32);
    rig.sh("shardfs mount pool mnt");
    rig.fill(MIB);
    rig.sh("shardfs shard replace mnt disk0/d0 disk3/d3");
    cut_power(&rig, &format!("{DISKS} disk3"));
    rig.sh("rm -r disk0/d0");
    for dead in ["disk1/d1", "disk2/d2"] {
        rig.compare_without(dead);
    }
    rig.sh("shardfs mount pool mnt");
    rig.await_health();
    rig.finish();
}
