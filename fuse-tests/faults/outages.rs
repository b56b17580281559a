//! Repairs that meet a shard which gives no answer for a while. They wait for it, and give up nothing.

use super::eio::Failure;
use crate::rig::{MIB, Rig, eventually};

fn is_idle(rig: &Rig) -> bool {
    rig.status()["running"].as_array().unwrap().is_empty()
}

#[test]
fn a_rebuild_that_loses_its_source_keeps_the_disk_that_the_spare_replaces() {
    let rig = Rig::empty().with_eio();
    rig.ext4("disk0 disk1", 64);
    rig.sh("shardfs init pool disk0/d0 disk1/d1 d2 --spare s0 && shardfs mount pool mnt");
    rig.fill(4 * MIB);
    rig.sh("shardfs unmount mnt && shardfs mount pool mnt --shard-timeout 2s");

    // The rebuild stops half-way, so that the second disk dies in the middle of it.
    let segments = rig.segment_names("disk1/d1");
    rig.begin_failure("disk1", Failure::HeldReads(&segments[segments.len() / 2]));
    rig.yank("disk0");
    rig.sh("dd if=want/docs/tiny of=mnt/tiny conv=fsync");
    eventually("the rebuild is half done", || rig.met_failure("disk1"));
    assert!(rig.stored_bytes("s0") > 0);
    rig.yank("disk1");
    rig.end_failure("disk1");
    eventually("the rebuild has done what it can", || {
        rig.shard("d1")["state"] != "ok" && is_idle(&rig)
    });
    assert!(
        !rig.shard("d0").is_null(),
        "the only other shard with the pieces was retired"
    );

    rig.replug("disk0");
    eventually("the disk is back", || {
        !rig.shard("d0")["reason"].is_string() && is_idle(&rig)
    });
    // With a disk dead and another just back, the last commit may fail.
    rig.try_sh("shardfs unmount mnt");
    // The commit that the first disk missed may really be lost.
    rig.sh("umount -l disk1 && shardfs mount pool mnt --read-only --accept-rollback");
    rig.sh("diff -r -x tiny want mnt && cmp {want,mnt}/docs/tiny && shardfs unmount mnt");
}

#[test]
fn a_shard_stays_stale_while_its_catch_up_cannot_read() {
    let rig = Rig::empty().with_eio();
    rig.sh("shardfs init pool d0 d1 d2");
    rig.unplug("d0");
    rig.sh("shardfs mount pool mnt");
    rig.fill(MIB);
    rig.sh("shardfs unmount mnt && shardfs mount pool mnt");
    rig.begin_failure("d1", Failure::Reads("segments"));
    rig.plug_in("d0");
    eventually("the catch-up has tried", || rig.met_failure("d1") && is_idle(&rig));
    assert_eq!(rig.shard("d0")["state"], "stale");
    assert_eq!(rig.status()["can_lose"], 0);

    rig.end_failure("d1");
    rig.await_health();
    rig.expect_state("healthy", 1);
    rig.sh("shardfs unmount mnt");
    rig.compare_without("d2");
}

#[test]
fn one_failed_read_in_a_repair_does_not_free_a_clone() {
    let rig = Rig::mounted(3, "").with_eio();
    rig.want("big", 2 * MIB);
    rig.sh("shardfs snapshot create mnt s && shardfs clone create mnt s work");
    rig.sh("mv want/big . && cp big mnt/.clones/work && shardfs unmount mnt");
    let clone_segment = rig.segment_names("d0").pop().unwrap();
    rig.sh("shardfs mount pool mnt");
    rig.store("later", 1);
    rig.sh("shardfs unmount mnt");

    rig.unplug("d0");
    for shard in ["d1", "d2"] {
        rig.begin_failure(shard, Failure::OneRead(&clone_segment));
    }
    rig.try_sh("shardfs fsck pool --repair").exits(4);
    assert!(rig.met_failure("d1") || rig.met_failure("d2"));
    for shard in ["d1", "d2"] {
        rig.end_failure(shard);
    }
    rig.plug_in("d0");

    rig.sh("shardfs mount pool mnt");
    rig.await_health();
    rig.sh("shardfs gc mnt && shardfs unmount mnt");
    rig.sh("shardfs mount pool mnt && cmp big mnt/.clones/work/big && diff -r want mnt");
    rig.finish();
}

/// Replaces `d0` of a mirror while it is out, when it has the only good copy of a piece.
fn replace_during(outage: impl Fn(&Rig), recovery: impl Fn(&Rig)) {
    let rig = Rig::filled(2, "", MIB).with_eio();
    rig.sh("shardfs mount pool mnt");
    rig.store("later", 1);
    rig.sh("shardfs unmount mnt && shardfs mount pool mnt");
    rig.rot_largest_file("d1");
    let held_bytes = rig.stored_bytes("d0");

    outage(&rig);
    rig.try_sh("shardfs shard replace mnt d0 d2")
        .exits(1)
        .says("--discard-lost");
    assert_eq!(rig.shard("d0")["leaving"], true);
    assert!(rig.stored_bytes("d0*") >= held_bytes);

    recovery(&rig);
    eventually("the replace has finished by itself", || rig.shard("d0").is_null());
    rig.await_health();
    rig.sh("shardfs unmount mnt");
    rig.compare_without("d1");
}

#[test]
fn a_replace_keeps_the_only_good_copy_while_it_gives_eio() {
    replace_during(
        |rig| rig.begin_failure("d0", Failure::Reads("segments")),
        |rig| rig.end_failure("d0"),
    );
}

#[test]
fn a_replace_waits_for_the_only_good_copy_while_it_is_away() {
    let unplug = |rig: &Rig| {
        rig.unplug("d0");
        assert_eq!(rig.shard("d0")["state"], "missing");
    };
    replace_during(unplug, |rig| rig.plug_in("d0"));
}

#[test]
fn a_retired_shard_that_was_not_emptied_still_serves_extract() {
    let rig = Rig::filled(3, "", MIB);
    rig.unplug("d0");
    rig.sh("shardfs shard replace pool d0 d3 && rm -r d2 d3");
    rig.sh("shardfs extract out d0.away d1 --key-file pool/key --accept-rollback && diff -r want out");
}

#[test]
fn unmount_reports_unsaved_changes_though_it_cannot_call_the_daemon() {
    let rig = Rig::empty().with_eio();
    rig.sh("shardfs init pool d0 d1 d2 && shardfs mount pool mnt --shard-timeout 1s");
    rig.begin_failure("d0", Failure::Writes(""));
    rig.begin_failure("d1", Failure::Writes(""));
    rig.sh(
        "echo unsaved > mnt/file && rm pool/control && ! shardfs unmount mnt 2> said && grep 'may not be safe' said",
    );
}
