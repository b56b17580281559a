//! Damage beyond the parity. Only the files concerned give EIO, they are listed in every volume, and
//! nothing is discarded unless the user asks.

use serde_json::{Value, json};

use super::pieces::{Kind, Piece};
use super::steps::problems;
use crate::rig::{MIB, Rig, eventually};

fn lost_files(report: &Value) -> Vec<&str> {
    let mut paths: Vec<_> = report["lost_files"]
        .as_array()
        .unwrap()
        .iter()
        .map(|path| path.as_str().unwrap())
        .collect();
    paths.sort_unstable();
    paths
}

/// An unmounted 2+1 pool, and two pieces of one stripe of `victim`, which have rotted.
fn with_victim(then: &str) -> (Rig, Vec<Piece>) {
    let rig = Rig::mounted(3, "");
    rig.fill(MIB);
    rig.store("victim", MIB);
    rig.sh(&format!("{then}; shardfs unmount mnt"));
    let pieces = rig.stripe_of(3, "victim", 500_000)[..2].to_vec();
    for piece in &pieces {
        piece.rot();
    }
    (rig, pieces)
}

/// Requires that discarding what is lost takes `victim`, and leaves a clean pool with every other file.
#[track_caller]
fn expect_only_the_victim_is_discarded(rig: &Rig) {
    assert_eq!(
        lost_files(&rig.report("fsck pool --repair --discard-lost", 1)),
        ["/victim"]
    );
    rig.sh("shardfs fsck pool && rm want/victim");
    rig.compare();
}

#[test]
fn lost_files_are_listed_in_every_volume_and_discarded_only_on_request() {
    let (rig, _) =
        with_victim("ln mnt/victim mnt/docs/link; shardfs snapshot create mnt s; shardfs clone create mnt s c");
    let volumes = ["/.clones/c", "/.snapshots/s", ""];
    let expected: Vec<_> = volumes
        .iter()
        .flat_map(|at| [format!("{at}/docs/link"), format!("{at}/victim")])
        .collect();
    rig.sh("shardfs mount pool mnt && diff -r -x victim -x link want mnt && cmp -n 300000 {want,mnt}/victim");
    rig.try_sh("cmp {want,mnt}/victim").exits(2).says("Input/output error");
    assert_eq!(lost_files(&rig.report("scrub mnt", 4)), expected);
    assert_eq!(rig.status()["state"], "failed");
    rig.sh("shardfs gc mnt || true; shardfs unmount mnt");
    for command in ["fsck pool", "fsck pool --repair", "fsck pool"] {
        assert_eq!(lost_files(&rig.report(command, 4)), expected, "{command}");
    }
    rig.try_sh("shardfs fsck pool --discard-lost").exits(16);
    assert_eq!(
        lost_files(&rig.report("fsck pool --repair --discard-lost", 1)),
        expected
    );
    rig.report("fsck pool", 0);
    rig.expect_state("healthy", 1);
    rig.sh("rm want/victim && shardfs mount pool mnt");
    for volume in volumes {
        rig.sh(&format!("diff -r want mnt{volume}"));
    }
    rig.finish();
}

#[test]
fn deleting_a_lost_file_brings_the_pool_back_to_clean() {
    let (rig, _) = with_victim("true");
    rig.sh("shardfs mount pool mnt");
    assert_eq!(lost_files(&rig.report("scrub mnt", 4)), ["/victim"]);
    rig.sh("rm {want,mnt}/victim && { shardfs scrub mnt || [ $? = 1 ]; }");
    rig.expect_state("healthy", 1);
    rig.finish();
    rig.compare();
}

#[test]
fn repair_leaves_a_lost_stripe_as_it_is_so_that_it_can_come_back() {
    let (rig, pieces) = with_victim("true");
    rig.report("fsck pool --repair", 4);
    // Rotting a piece again flips the same bit back.
    pieces[0].rot();
    assert_eq!(rig.report("fsck pool --repair", 1)["lost_files"], json!([]));
    rig.expect_state("healthy", 1);
    rig.compare();
}

#[test]
fn nothing_is_discarded_while_a_shard_that_could_restore_it_is_away() {
    let (rig, pieces) = with_victim("true");
    pieces[1].rot();
    rig.sh(&format!("mv {} away", pieces[1].shard()));
    assert_eq!(lost_files(&rig.report("fsck pool --repair", 4)), ["/victim"]);
    rig.try_sh("shardfs fsck pool --repair --discard-lost")
        .exits(8)
        .says("shard replace");
    rig.sh(&format!("mv away {}", pieces[1].shard()));
    rig.report("fsck pool --repair", 1);
    rig.compare();
}

#[test]
fn a_shard_that_is_gone_for_good_can_be_replaced_despite_a_loss() {
    let (rig, pieces) = with_victim("true");
    let replace = format!("shardfs shard replace pool {} new", pieces[1].shard());
    rig.try_sh(&format!("rm -r {} && {replace}", pieces[1].shard()))
        .exits(1)
        .says("--discard-lost");
    rig.sh(&format!("{replace} --discard-lost"));
    assert_eq!(rig.status()["state"], "failed");
    expect_only_the_victim_is_discarded(&rig);
}

#[test]
fn one_bad_piece_does_not_stop_the_rebuild_of_two_dead_shards() {
    let rig = Rig::mounted(6, "");
    rig.fill(MIB);
    rig.sh("shardfs unmount mnt && shardfs mount pool mnt");
    rig.store("victim", MIB);
    rig.sh("shardfs unmount mnt");
    let stripe = rig.stripe_of(6, "victim", 500_000);
    let first = stripe[1].shard();
    let second = stripe[2].shard();
    stripe[0].rot();
    rig.try_sh(&format!(
        "rm -r {first} {second} && shardfs shard replace pool {first} n1"
    ))
    .exits(1)
    .says(second);
    assert!(
        rig.stored_bytes("n1") > MIB as u64 * 4 / 10,
        "the rebuild stopped at the bad piece"
    );
    rig.sh(&format!("shardfs shard replace pool {second} n2 --discard-lost"));
    rig.sh(&format!("shardfs shard replace pool {first} n1 --discard-lost"));
    expect_only_the_victim_is_discarded(&rig);
}

#[test]
fn a_spare_does_not_make_the_pool_give_up_on_a_shard_that_holds_a_last_copy() {
    let (rig, pieces) = with_victim("shardfs shard add mnt s0 --spare");
    let shard = pieces[1].shard();
    pieces[1].rot();
    rig.sh(&format!("mv {shard} away && shardfs mount pool mnt --shard-timeout 2s"));
    eventually("the spare is at work", || rig.stored_bytes("s0") > MIB as u64 * 9 / 10);
    rig.sh(&format!(
        "shardfs unmount mnt && mv away {shard} && shardfs mount pool mnt && diff -r want mnt"
    ));
    eventually("the shard has left", || rig.shard(shard).is_null());
    rig.sh("shardfs unmount mnt && { shardfs fsck pool --repair || [ $? = 1 ]; } && shardfs fsck pool");
    rig.compare();
}

#[test]
fn a_scrub_that_is_killed_past_a_loss_finds_it_again() {
    let (rig, _) = with_victim("head -c 40M /dev/urandom > mnt/filler");
    rig.sh("shardfs mount pool mnt");
    let _job = rig.start("scrub mnt --rate 8M");
    rig.await_progress("scrub", 36 * MIB);
    rig.kill();
    assert_eq!(lost_files(&rig.report("scrub pool", 4)), ["/victim"]);
}

#[test]
fn a_lost_tree_node_frees_nothing_and_can_be_discarded() {
    let rig = Rig::mounted(3, "");
    rig.fill(MIB);
    rig.sh("mkdir mnt/many && for n in $(seq 1500); do printf 'inline %0200d' $n > mnt/many/$n; done");
    rig.sh("printf 'inline %0200d' 1100 | tail -c 16 > want/needle && shardfs unmount mnt");
    for piece in rig.stripe_of(3, "needle", 0) {
        piece.rot();
    }
    rig.sh("rm want/needle && shardfs mount pool mnt && diff -r -x many want mnt");
    rig.try_sh("cat mnt/many/1100").exits(1).says("Input/output error");
    rig.sh("shardfs unmount mnt && rm -r pool/index && { shardfs gc pool || true; }");
    let report = rig.report("fsck pool --repair", 4);
    assert!(problems(&report).contains(&"structure".into()), "{report:#}");
    rig.report("fsck pool --repair --discard-lost", 1);
    rig.sh("shardfs fsck pool && shardfs mount pool mnt && diff -r -x many -x lost+found want mnt");
    rig.sh("cat mnt/many/* > /dev/null && rm -r mnt/many && shardfs gc mnt");
    rig.finish();
}

#[test]
fn a_segment_that_is_gone_from_every_shard_loses_only_its_files() {
    let (rig, pieces) =
        with_victim("shardfs unmount mnt; shardfs mount pool mnt; rm -r {mnt,want}/{big,docs}; touch mnt/victim");
    rig.sh("shardfs mount pool mnt");
    rig.store("later", MIB);
    rig.sh("shardfs unmount mnt");
    rig.sh(&format!(
        "rm d?/segments/*/{}",
        pieces[0].file.file_name().unwrap().display()
    ));
    assert_eq!(lost_files(&rig.report("fsck pool", 4)), ["/victim"]);
    rig.report("fsck pool --repair --discard-lost", 1);
    rig.sh("shardfs fsck pool && rm want/victim");
    rig.compare();
}

#[test]
fn a_lost_segment_map_can_be_discarded() {
    let rig = Rig::mounted(3, "");
    for index in 0..12 {
        rig.store(&format!("doomed{index}"), 20_000);
    }
    rig.sh("shardfs scrub mnt && rm want/doomed*");
    rig.fill(MIB);
    rig.sh("shardfs unmount mnt");
    for shard in ["d0", "d1", "d2"] {
        rig.pieces(shard)
            .iter()
            .find(|piece| piece.kind == Kind::Map)
            .unwrap()
            .rot();
    }
    assert_eq!(lost_files(&rig.report("fsck pool", 4)).len(), 12);
    rig.report("fsck pool --repair --discard-lost", 1);
    rig.report("fsck pool", 0);
    rig.compare();
}
