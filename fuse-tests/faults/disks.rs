//! Disks that hang, fill up, turn read-only or give errors. The pool carries on within its parity and
//! says why. A second shardfs mount, `inner`, plays the disks that the kernel cannot.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::steps::{blamed, number};
use crate::rig::{MIB, Rig, eventually};

/// A mounted 2+1 pool whose third shard lies in the 1+1 pool `pool-inner`.
fn nested(mount_flags: &str) -> Rig {
    let rig = Rig::empty();
    rig.sh("mkdir inner && shardfs init pool-inner i0 i1 --confirm 1 && shardfs mount pool-inner inner");
    rig.sh(&format!(
        "shardfs init pool d0 d1 inner/d2 && shardfs mount pool mnt {mount_flags}"
    ));
    rig.fill(2 * MIB);
    rig
}

#[track_caller]
fn expect_reason(rig: &Rig, shard: &str, words: &[&str]) {
    let shard = rig.shard(shard);
    let reason = shard["reason"].as_str().unwrap_or_default();
    assert!(
        words.iter().any(|words| reason.contains(words)) && number(&shard["errors"]) > 0,
        "{shard:#}"
    );
    rig.expect_state("degraded", 0);
}

#[test]
fn a_hung_shard_costs_its_timeout_once_and_is_taken_back() {
    let rig = nested("--shard-timeout 3s");
    rig.signal("pool-inner", Signal::STOP);
    let began = Instant::now();
    for index in 0..20 {
        rig.store(&format!("f{index}"), 50_000);
    }
    assert_eq!(rig.shard("d2")["state"], "slow");
    rig.sh("diff -r want mnt");
    assert!(
        began.elapsed() < Duration::from_secs(40),
        "each request waited for the hung shard"
    );
    rig.signal("pool-inner", Signal::CONT);
    rig.await_health();
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn reads_and_unmount_answer_while_a_shard_hangs() {
    let rig = nested("");
    // Each segment puts its data on other shards, so some of these reads need the hung one.
    for name in ["second", "third"] {
        rig.store(name, MIB);
        rig.sh("shardfs unmount mnt && shardfs mount pool mnt --shard-timeout 3s");
    }
    rig.sh("shardfs unmount mnt && shardfs unmount inner");
    rig.sh("shardfs mount pool-inner inner && shardfs mount pool mnt --shard-timeout 3s");
    rig.signal("pool-inner", Signal::STOP);
    rig.sh("timeout 30 diff -r want mnt && echo last | tee want/last > mnt/last && timeout 30 shardfs unmount mnt");
    rig.sh("timeout 30 shardfs mount pool mnt --shard-timeout 3s && diff -r want mnt");
    rig.expect_state("degraded", 0);
    rig.signal("pool-inner", Signal::CONT);
    rig.await_health();
    rig.finish();
}

#[test]
fn a_shard_whose_path_hangs_blocks_neither_a_mount_nor_its_replacement() {
    let rig = nested("");
    // A fresh mount has cached no name, so even a lookup hangs.
    rig.sh("shardfs unmount mnt && shardfs unmount inner && shardfs mount pool-inner inner");
    rig.signal("pool-inner", Signal::STOP);
    rig.sh("timeout 60 shardfs mount pool mnt --shard-timeout 1s && diff -r want mnt");
    rig.sh("timeout 60 shardfs shard replace mnt $PWD/inner/d2 d3");
    rig.expect_state("healthy", 1);
    rig.sh("timeout 60 shardfs unmount mnt");
    rig.signal("pool-inner", Signal::CONT);
}

#[test]
fn a_failed_flush_takes_the_shard_out_until_it_has_caught_up() {
    let rig = nested("");
    rig.sh("mkdir away && mv i1 away");
    rig.store("later", MIB);
    expect_reason(&rig, "d2", &["Input/output error", "Read-only file system"]);
    rig.sh("diff -r want mnt && shardfs unmount mnt");
    rig.try_sh("shardfs unmount inner");
    rig.sh("mv away/* . && shardfs mount pool-inner inner && shardfs mount pool mnt");
    rig.await_health();
    rig.finish();
    rig.compare_without("d1");
}

#[test]
fn a_shard_that_gives_eio_on_reads_is_read_around() {
    let rig = nested("");
    rig.sh("shardfs unmount mnt && shardfs unmount inner");
    for shard in ["i0", "i1"] {
        for piece in rig.full_pieces(shard).iter().skip(8).take(8) {
            piece.rot();
        }
    }
    rig.sh("shardfs mount pool-inner inner");
    rig.try_sh("cat inner/d2/segments/*/* > /dev/null")
        .exits(1)
        .says("Input/output error");
    rig.compare();
    assert_eq!(blamed(&rig.report("fsck pool", 4)), ["d2"]);
    rig.sh("shardfs shard replace pool inner/d2 d3 && shardfs fsck pool");
    rig.compare_without("d0");
}

#[test]
fn a_read_only_shard_is_named_and_taken_back() {
    let rig = Rig::empty();
    rig.tmpfs("d2", 64);
    rig.sh("shardfs init pool d0 d1 d2 && mount -o remount,ro d2 && shardfs mount pool mnt");
    rig.fill(MIB);
    expect_reason(&rig, "d2", &["Read-only file system"]);
    rig.sh("mount -o remount,rw d2 && { shardfs scrub mnt || [ $? = 1 ]; }");
    rig.await_health();
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn a_shard_that_gives_enospc_is_named_and_taken_back() {
    let rig = Rig::empty();
    // Out of inodes, a disk refuses new files although it reports free space.
    rig.sh("mkdir disk && mount -t tmpfs -o size=64m,nr_inodes=40 shardfs-test disk");
    rig.sh("shardfs init pool d0 d1 disk/d2 && shardfs mount pool mnt && rm -f disk/d2/reserve && ! touch disk/filler{1..40}");
    rig.fill(MIB);
    expect_reason(&rig, "d2", &["No space left"]);
    rig.sh("rm disk/filler* && { shardfs scrub mnt || [ $? = 1 ]; }");
    rig.await_health();
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn a_disk_that_something_else_fills_loses_nothing() {
    let rig = Rig::empty();
    rig.tmpfs("disk", 32);
    rig.sh("shardfs init pool d0 d1 disk/d2 && shardfs mount pool mnt");
    rig.fill(2 * MIB);
    rig.sh("! cat /dev/zero > disk/filler");
    rig.want("later", 8 * MIB);
    let write = rig.try_sh("dd if=want/later of=mnt/later bs=1M conv=fsync");
    if write.code == 0 {
        expect_reason(&rig, "d2", &["No space left"]);
    } else {
        write.says("No space left");
    }
    rig.sh("rm -f {mnt,want}/later && shardfs sync mnt && diff -r want mnt");
    rig.sh("rm disk/filler && { shardfs scrub mnt || [ $? = 1 ]; }");
    rig.await_health();
    rig.store("later", 4 * MIB);
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn a_spare_takes_over_from_a_shard_that_keeps_failing() {
    let rig = Rig::empty();
    rig.tmpfs("d2", 64);
    rig.sh("shardfs init pool d0 d1 d2 --spare s0 && shardfs mount pool mnt");
    rig.fill(2 * MIB);
    assert_eq!(rig.shard("s0")["state"], "spare");
    rig.sh("shardfs unmount mnt && mount -o remount,ro d2 && shardfs mount pool mnt --shard-timeout 10m");
    rig.store("later", MIB);
    eventually("the spare has taken over", || rig.shard("d2").is_null());
    rig.expect_state("healthy", 1);
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn a_spare_takes_over_from_a_shard_that_stays_away() {
    let rig = Rig::filled(3, "", 2 * MIB);
    rig.sh("shardfs shard add pool s0 --spare && shardfs mount pool mnt --shard-timeout 3s && rm -r d1");
    rig.store("later", MIB);
    rig.await_health();
    assert!(rig.shard("s0")["state"] == "ok" && rig.shard("d1").is_null());
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn fsync_fails_and_changes_are_refused_below_k_plus_confirm() {
    for (confirm, bearable, fatal) in [(0, "d0 d1", "d2"), (1, "d0", "d1")] {
        let rig = Rig::mounted(4, &format!("--data 2 --parity 2 --confirm {confirm}"));
        rig.fill(MIB);
        rig.sh(&format!("mkdir away && mv {bearable} away"));
        rig.store("confirmed", 100_000);
        rig.sh(&format!("touch mnt/unconfirmed && mv {fatal} away"));
        rig.try_sh("dd if=want/big of=mnt/unconfirmed bs=1M conv=fsync")
            .exits(1);
        rig.try_sh("touch mnt/refused").exits(1).says("Read-only file system");
        rig.try_sh("shardfs sync mnt").exits(1);
        assert_ne!(rig.status()["state"], "healthy");
        rig.try_sh("shardfs unmount mnt");
        rig.sh("mv away/* . && shardfs mount pool mnt && rm -f mnt/unconfirmed && diff -r want mnt");
        rig.await_health();
        rig.finish();
    }
}

#[test]
fn writes_go_on_when_a_shard_that_confirm_needs_comes_back() {
    let rig = Rig::mounted(3, "--confirm 1");
    rig.fill(MIB);
    rig.sh("mv d1 away");
    assert_eq!(rig.shard("d1")["state"], "missing");
    rig.try_sh("touch mnt/refused").exits(1).says("Read-only file system");
    rig.sh("mv away d1");
    rig.await_health();
    rig.store("later", MIB);
    rig.finish();
    rig.compare_without("d0");
}
