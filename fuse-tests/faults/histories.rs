//! Genuine shards from the wrong time: one that is old, all of them old, and two halves written apart.
//! An old state never passes for the present, and a crash never passes for a fork.

use super::steps::problems;
use crate::rig::{MIB, Rig};

/// An unmounted 2+1 pool, with copies in `old` from before a file was deleted and another added.
fn with_old_copies() -> Rig {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("mkdir old && cp -a d? want old && shardfs mount pool mnt && rm {want,mnt}/docs/small");
    rig.store("later", MIB);
    rig.sh("shardfs unmount mnt");
    rig
}

#[test]
fn an_old_copy_of_one_shard_is_stale_and_a_mount_catches_it_up() {
    let rig = with_old_copies();
    rig.sh("rm -r d0 && cp -a old/d0 d0");
    assert_eq!(rig.shard("d0")["state"], "stale");
    rig.expect_state("degraded", 0);
    assert_eq!(problems(&rig.report("fsck pool", 4)), ["stale d0"]);
    rig.sh("shardfs mount pool mnt && diff -r want mnt");
    rig.await_health();
    rig.finish();
    rig.compare_without("d1");
}

#[test]
fn repair_catches_up_an_old_copy() {
    let rig = with_old_copies();
    for command in ["fsck pool --repair", "scrub pool"] {
        rig.sh("rm -r d2 && cp -a old/d2 d2");
        assert_eq!(problems(&rig.report(command, 1)), ["stale d2"]);
        rig.report("fsck pool", 0);
        rig.compare_without("d1");
    }
}

#[test]
fn an_old_majority_does_not_bring_back_deleted_files() {
    let rig = with_old_copies();
    rig.sh("rm -r d0 d1 && cp -a old/d0 old/d1 .");
    rig.try_sh("shardfs mount pool mnt").exits(1);
}

#[test]
fn old_copies_of_all_shards_need_accept_rollback() {
    let rig = with_old_copies();
    let newer = rig.status()["generation"].clone();
    rig.sh("rm -r d? want && mv old/* . && shardfs import pool2 d? --key-file pool/key");
    let older = rig.report("status pool2", 0)["generation"].clone();
    let before = rig.fingerprint("d?");
    for command in ["mount pool mnt", "mount pool mnt --read-only", "snapshot create pool s"] {
        let refusal = rig
            .try_sh(&format!("shardfs {command}"))
            .exits(1)
            .says("--accept-rollback");
        refusal
            .says(&format!("generation {older}"))
            .says(&format!("generation {newer}"));
    }
    assert_eq!(rig.fingerprint("d?"), before);
    rig.sh("shardfs mount pool mnt --accept-rollback && diff -r want mnt");
    rig.store("anew", MIB);
    rig.sh("shardfs gc mnt");
    rig.finish();
    rig.compare();
}

#[test]
fn halves_written_apart_are_reported_and_neither_is_overwritten() {
    let rig = Rig::filled(4, "--data 2 --parity 2", MIB);
    rig.sh("mkdir away && mv d2 d3 away && shardfs mount pool mnt && echo left > mnt/side && shardfs unmount mnt");
    rig.sh("mv d0 d1 away && mv away/d2 away/d3 .");
    rig.try_sh("shardfs mount pool mnt").exits(1).says("generation");
    rig.sh("shardfs import pool2 d2 d3 --key-file pool/key && shardfs mount pool2 mnt");
    rig.sh("echo right > mnt/side && shardfs unmount mnt && mv away/* .");
    let before = rig.fingerprint("d?");
    rig.try_sh("shardfs mount pool mnt").exits(1).says("forked");
    rig.try_sh("shardfs mount pool mnt --accept-rollback")
        .exits(1)
        .says("forked");
    rig.try_sh("shardfs fsck pool --repair").exits(8).says("forked");
    assert_eq!(rig.fingerprint("d?"), before);
    rig.sh("shardfs extract left d0 d1 --key-file pool/key && shardfs extract right d2 d3 --key-file pool/key");
    assert_eq!(rig.sh("cat left/side right/side").stdout, "left\nright\n");

    rig.sh("rm -r d2/* d3/* && shardfs shard replace pool d2 d2 && shardfs shard replace pool d3 d3");
    rig.sh("shardfs fsck pool && echo left > want/side");
    rig.compare_without("d0 d1");
}

#[test]
fn a_half_that_comes_back_during_a_mount_with_its_own_history_is_left_alone() {
    let rig = Rig::filled(4, "--data 2 --parity 2", MIB);
    rig.sh("mv d2 e2 && mv d3 e3 && shardfs import pool2 e2 e3 --key-file pool/key && shardfs snapshot create pool2 s");
    rig.sh("shardfs mount pool mnt");
    rig.store("later", MIB);
    rig.sh("mv e2 d2 && mv e3 d3");
    let before = rig.fingerprint("d2 d3");
    rig.try_sh("shardfs scrub mnt").exits(4);
    rig.try_sh("shardfs status mnt").exits(3).says("forked");
    rig.sh("shardfs unmount mnt");
    assert_eq!(rig.fingerprint("d2 d3"), before);
}

#[test]
fn a_crash_is_no_fork_whichever_half_is_there_afterwards() {
    let rig = Rig::mounted(4, "--data 2 --parity 2");
    for (round, away) in ["d0 d1", "d2 d3", "d1 d2"].iter().enumerate() {
        rig.store(&format!("kept{round}"), 200_000);
        rig.sh("head -c 6M /dev/urandom > mnt/doomed");
        rig.kill();
        rig.sh(&format!(
            "mkdir -p away && mv {away} away && shardfs mount pool mnt && rm -f mnt/doomed"
        ));
        rig.sh("diff -r want mnt && shardfs sync mnt");
        rig.kill();
        rig.sh("mv away/* . && shardfs mount pool mnt && diff -r want mnt");
        rig.await_health();
    }
    rig.finish();
}

#[test]
fn a_second_pool_directory_cannot_write_at_the_same_time() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("shardfs import pool2 d? --key-file pool/key && mkdir mnt2 && shardfs mount pool mnt");
    rig.try_sh("shardfs mount pool2 mnt2").exits(1).says("in use");
    rig.try_sh("shardfs fsck pool2 --repair").exits(8);
    rig.finish();
}
