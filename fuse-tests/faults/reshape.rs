//! Adding and removing shards, and restriping, mounted or not. What cannot work is refused beforehand,
//! what is interrupted resumes, and snapshots stay shared throughout.

use super::steps::number;
use crate::rig::{MIB, Rig, eventually};

fn grow_then_shrink(mounted: bool) {
    let rig = Rig::filled(3, "", 4 * MIB);
    rig.sh("shardfs snapshot create pool s && shardfs clone create pool s c");
    if mounted {
        rig.sh("shardfs mount pool mnt");
    }
    let expect_shared = |shards: &str, overhead: f64| {
        rig.sh("shardfs gc pool");
        let ratio = rig.stored_bytes(shards) as f64 / (4 * MIB) as f64 / overhead;
        assert!((1.0..1.15).contains(&ratio), "the shards hold {ratio} times one copy");
    };
    rig.sh("for d in d3 d4 d5; do shardfs shard add pool $d; done && shardfs restripe pool --data 4 --parity 2");
    rig.expect_state("healthy", 2);
    expect_shared("d?", 1.5);
    rig.sh("shardfs restripe pool --data 3 --parity 1 && shardfs shard remove pool d0 && shardfs shard remove pool d4");
    rig.expect_state("healthy", 1);
    expect_shared("d1 d2 d3 d5", 4.0 / 3.0);
    assert_eq!(rig.sh("find d0 d4 -type f; rm -r d0 d4").stdout, "");
    if mounted {
        rig.sh("diff -r want mnt && shardfs unmount mnt");
    }
    rig.sh("shardfs fsck pool && rm -r d1 && shardfs mount pool mnt");
    rig.sh("for at in . .snapshots/s .clones/c; do diff -r want mnt/$at; done");
}

#[test]
fn a_mounted_pool_grows_and_shrinks() {
    grow_then_shrink(true);
}

#[test]
fn an_unmounted_pool_grows_and_shrinks() {
    grow_then_shrink(false);
}

#[test]
fn impossible_shapes_are_refused() {
    let rig = Rig::filled(4, "", MIB);
    rig.sh("mkdir used && touch used/precious");
    for (command, words) in [
        ("shard remove pool d0", "needs 4"),
        ("shard remove pool d9", "not a shard"),
        ("shard add pool d0", "d0"),
        ("shard add pool used", "not empty"),
        ("shard add pool .", "inside"),
        ("restripe pool --parity 2", "needs 5"),
        ("restripe pool --codec novelpoly", "power of two"),
        ("restripe pool --codec clay", "clay"),
    ] {
        rig.try_sh(&format!("shardfs {command}")).exits(1).says(words);
    }
    rig.try_sh("mv d3 away && shardfs restripe pool --data 2 --parity 2")
        .exits(1)
        .says("d3");
    rig.sh("mv away d3 && { shardfs scrub pool || [ $? = 1 ]; } && shardfs fsck pool");
    let status = rig.status();
    assert!(status["data"] == 3 && status["codec"] == "rs" && status["shards"].as_array().unwrap().len() == 4);
}

#[test]
fn what_would_not_fit_is_refused_beforehand() {
    let rig = Rig::empty();
    for index in 0..4 {
        rig.tmpfs(&format!("d{index}"), 16);
    }
    rig.sh("shardfs init pool d? --data 2 --parity 1 && shardfs mount pool mnt");
    rig.fill(32 * MIB);
    rig.try_sh("shardfs shard remove mnt d0").exits(1).says("would not fit");
    rig.try_sh("shardfs restripe mnt --parity 2")
        .exits(1)
        .says("would not fit");
    rig.expect_state("healthy", 1);
    rig.sh("truncate -s 20M {mnt,want}/big && shardfs shard remove mnt d0");
    rig.finish();
    rig.sh("umount d0 d1");
    rig.compare();
}

#[test]
fn a_nearly_full_pool_can_be_restriped_onto_a_new_shard() {
    let rig = Rig::empty();
    for index in 0..4 {
        rig.tmpfs(&format!("d{index}"), 16);
    }
    rig.sh("shardfs init pool d0 d1 d2 && shardfs mount pool mnt");
    rig.fill(27 * MIB);
    rig.sh("shardfs shard add mnt d3 && shardfs restripe mnt --data 3");
    rig.store("more", 10 * MIB);
    rig.finish();
    rig.compare();
}

#[test]
fn a_dead_shard_can_be_removed_when_there_are_enough_others() {
    let rig = Rig::filled(3, "", 2 * MIB);
    rig.sh("shardfs shard add pool d3 && rm -r d1 && shardfs shard remove pool d1 && shardfs fsck pool");
    rig.expect_state("healthy", 1);
    rig.compare_without("d0");
}

#[test]
fn a_restripe_resumes_after_a_crash_and_keeps_its_redundancy() {
    let rig = Rig::filled(3, "", 8 * MIB);
    rig.sh("shardfs snapshot create pool s && shardfs shard add pool d3 && shardfs mount pool mnt");
    let job = rig.start("restripe mnt --parity 2 --rate 512K");
    rig.await_progress("restripe", MIB);
    rig.store("during", MIB);
    rig.kill();
    assert_eq!(job.exit_code(), Some(1));
    for shard in ["d0", "d3"] {
        rig.compare_without(shard);
    }
    rig.try_sh("shardfs status pool").says("restripe is unfinished");
    rig.sh("shardfs mount pool mnt");
    eventually("the restripe is done", || rig.status()["can_lose"] == 2);
    rig.sh("cmp want/big mnt/.snapshots/s/big");
    rig.finish();
    rig.compare_without("d0 d1");
}

#[test]
fn an_unmounted_restripe_that_is_killed_can_be_run_again() {
    let rig = Rig::filled(4, "", 8 * MIB);
    let before = rig.stored_bytes("d0");
    let job = rig.start("restripe pool --data 2 --parity 2 --rate 2M");
    eventually("the restripe is under way", || {
        rig.stored_bytes("d0") > before + MIB as u64 / 2
    });
    drop(job);
    rig.compare_without("d2");
    rig.sh("shardfs restripe pool && shardfs fsck pool && shardfs gc pool");
    assert!(rig.stored_bytes("d?") < 18 * MIB as u64);
    rig.compare_without("d0 d1");
}

#[test]
fn a_removal_resumes_after_a_crash() {
    let rig = Rig::empty();
    for index in 0..4 {
        rig.tmpfs(&format!("d{index}"), 32);
    }
    rig.sh("shardfs init pool d0 d1 d2 && shardfs mount pool mnt");
    rig.fill(32 * MIB);
    rig.sh("shardfs shard add mnt d3");
    let job = rig.start("shard remove mnt d0");
    eventually("the removal is under way", || rig.stored_bytes("d3") > MIB as u64);
    rig.kill();
    drop(job);
    rig.sh("shardfs mount pool mnt");
    eventually("the shard has left", || rig.shard("d0").is_null());
    rig.expect_state("healthy", 1);
    rig.finish();
    rig.compare();
}

#[test]
fn disks_of_mixed_sizes_fill_together_as_df_predicts() {
    const UNIT_MIB: usize = 24;
    let rig = Rig::empty();
    for (index, units) in [1, 1, 2, 2, 3].into_iter().enumerate() {
        rig.tmpfs(&format!("d{index}"), units * UNIT_MIB);
    }
    rig.sh("shardfs init pool d? --data 2 --parity 1 && shardfs mount pool mnt");
    let figure = |script: &str| rig.sh(script).stdout.trim().parse::<f64>().unwrap();
    let predicted = figure("df -B1 --output=avail mnt | tail -1");
    rig.want("part", MIB);
    rig.try_sh("for n in $(seq 200); do dd if=want/part of=mnt/$n bs=1M conv=fsync status=none; done")
        .exits(1)
        .says("No space");
    let stored = figure("shardfs unmount mnt && shardfs mount pool mnt && cat mnt/* | wc -c");
    assert!(stored >= 0.85 * (6 * UNIT_MIB * MIB) as f64, "{stored} bytes fit");
    assert!(
        (0.95..1.05).contains(&(stored / predicted)),
        "{stored} bytes fit, and df said {predicted}"
    );
    assert!(number(&rig.status()["free_bytes"]) < 8 * MIB as u64);
    rig.finish();
}
