//! The long repairs: catching up, `shard replace` and `scrub`. They run while the pool is in use,
//! keep to `--rate`, and resume where they stopped.

use std::fs;
use std::time::{Duration, Instant};

use super::steps::number;
use crate::rig::{MIB, Rig, eventually};

#[test]
fn a_shard_that_was_away_catches_up_on_only_what_it_missed() {
    let rig = Rig::filled(3, "", 4 * MIB);
    let old = rig.full_pieces("d1").remove(0).file;
    let modified = || fs::metadata(&old).unwrap().modified().unwrap();
    let before = modified();
    rig.sh("shardfs mount pool mnt && mv d1 away");
    rig.store("later", 2 * MIB);
    rig.expect_state("degraded", 0);
    rig.sh("mv away d1");
    rig.await_health();
    assert_eq!(modified(), before);
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn replace_reports_its_bytes_mounted_or_not() {
    let rig = Rig::filled(6, "", 4 * MIB);
    rig.sh("rm -r d0");
    let rebuilt = rig.report("shard replace pool d0 n0", 0);
    let read = number(&rebuilt["read_bytes"]);
    let written = number(&rebuilt["written_bytes"]);
    assert!(
        (MIB..2 * MIB).contains(&(written as usize)) && (4 * written..5 * written).contains(&read),
        "{rebuilt}"
    );
    rig.sh("shardfs mount pool mnt");
    let copied = rig.report("shard replace mnt d1 n1", 0);
    assert!(
        number(&copied["read_bytes"]) < 2 * number(&copied["written_bytes"]),
        "a working shard is copied: {copied}"
    );
    rig.sh("rm -r d2/* && shardfs shard replace mnt d2 d2");
    rig.expect_state("healthy", 2);
    rig.finish();
    assert_eq!(rig.sh("find d1 -type f").stdout, "");
    rig.compare_without("d3 d4");
}

#[test]
fn replace_refuses_what_cannot_work() {
    let rig = Rig::filled(3, "", 4 * MIB);
    rig.tmpfs("small", 1);
    rig.sh("mkdir used && touch used/precious");
    for (arguments, words) in [
        ("d9 new", "not a shard"),
        ("d0 used", "not empty"),
        ("d0 d1", "d1"),
        ("d0 d1/in", "overlaps"),
        ("d0 small", "free"),
    ] {
        rig.try_sh(&format!("shardfs shard replace pool {arguments}"))
            .exits(1)
            .says(words);
    }
    rig.expect_state("healthy", 1);
    rig.sh("test ! -e new -a ! -e d1/in && shardfs fsck pool");
}

#[test]
fn replace_uses_the_old_shard_where_another_is_damaged() {
    let rig = Rig::filled(3, "", 2 * MIB);
    rig.full_pieces("d0")[2].rot();
    rig.full_pieces("d1")[5].rot();
    rig.sh("shardfs shard replace pool d0 new && { shardfs scrub pool || [ $? = 1 ]; } && shardfs fsck pool");
    rig.compare_without("d2");
}

#[test]
fn replace_and_scrub_keep_to_their_rate_while_the_pool_is_written() {
    let rig = Rig::filled(3, "", 6 * MIB);
    rig.sh("rm -r d0 && shardfs mount pool mnt");
    for (name, command) in [
        ("a", "shard replace mnt d0 new --rate 1M"),
        ("b", "scrub mnt --rate 4M"),
    ] {
        let began = Instant::now();
        let job = rig.start(command);
        rig.store(name, MIB);
        rig.sh("diff -r want mnt");
        assert_eq!(job.exit_code(), Some(0), "{command}");
        assert!(began.elapsed() > Duration::from_secs(2), "{command} ignored its rate");
    }
    rig.finish();
    rig.compare_without("d1");
}

#[test]
fn a_mount_resumes_a_replace_after_a_crash() {
    let rig = Rig::filled(3, "", 12 * MIB);
    rig.sh("rm -r d0 && shardfs mount pool mnt");
    let job = rig.start("shard replace mnt d0 new --rate 512K");
    rig.await_progress("rebuild", MIB);
    rig.kill();
    assert_eq!(job.exit_code(), Some(1));
    rig.expect_state("degraded", 0);
    rig.sh("shardfs mount pool mnt");
    rig.await_health();
    rig.finish();
    rig.compare_without("d1");
}

#[test]
fn a_replace_that_is_run_again_writes_only_the_rest() {
    for new in ["new", "d0"] {
        let rig = Rig::filled(3, "", 12 * MIB);
        rig.sh(&format!("rm -r d0 && mkdir {new}"));
        let job = rig.start(&format!("shard replace pool d0 {new} --rate 1M"));
        eventually("the rebuild is under way", || rig.stored_bytes(new) > 2 * MIB as u64);
        drop(job);
        let rest = rig.report(&format!("shard replace pool d0 {new}"), 0);
        assert!(number(&rest["written_bytes"]) < 5 * MIB as u64, "{rest}");
        rig.expect_state("healthy", 1);
        rig.report("fsck pool", 0);
        rig.compare_without("d1");
    }
}

#[test]
fn an_interrupted_scrub_resumes() {
    let rig = Rig::filled(3, "", 24 * MIB);
    let last = rig.full_pieces("d1").pop().unwrap();
    rig.sh("shardfs mount pool mnt");
    let whole = number(&rig.report("scrub mnt", 0)["checked_bytes"]);
    last.rot();
    let job = rig.start("scrub mnt --rate 2M");
    rig.await_progress("scrub", 4 * MIB);
    drop(job);
    eventually("the scrub stops", || rig.status()["running"] == serde_json::json!([]));
    rig.sh("shardfs unmount mnt");
    let rest = number(&rig.report("scrub pool", 1)["checked_bytes"]);
    assert!(rest < whole - 3 * MIB as u64, "{rest} of {whole}");
    assert!(number(&rig.report("scrub pool", 0)["checked_bytes"]) >= whole);
}
