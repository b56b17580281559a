//! Every codec through one suite: mount, lose m shards, heal, replace and crash.
//! Clay's rebuild must also read no more than its share.

use super::pieces::flip;
use super::steps::{number, problems};
use crate::rig::{MIB, Rig, eventually};

fn suite(codec: &str, bytes: usize) {
    let rig = Rig::filled(6, &format!("--codec {codec}"), bytes);
    assert_eq!(rig.status()["codec"], codec);
    for lost in ["d0 d1", "d2 d3", "d4 d5", "d0 d3"] {
        rig.compare_without(lost);
    }

    let is_data = |shard: &&str| std::fs::read(rig.largest_segment_file(shard)).unwrap()[5] < 4;
    let data_shard = ["d0", "d1", "d2"].into_iter().find(is_data).unwrap();
    let file = rig.largest_segment_file(data_shard);
    let original = std::fs::read(&file).unwrap();
    assert_ne!(
        original[2] & 0xF == 0,
        codec != "rs",
        "the first stripe is not in the pool's codec"
    );
    flip(&file, 10_000);
    rig.sh("shardfs mount pool mnt && diff -r want mnt");
    eventually("the read heals the piece", || std::fs::read(&file).unwrap() == original);
    flip(&rig.largest_segment_file("d5"), 20_000);
    assert_eq!(problems(&rig.report("scrub mnt", 1)), ["bitrot d5"]);

    rig.sh("rm -r d1 d2 && shardfs shard replace mnt d1 n1 && shardfs shard replace mnt d2 n2");
    rig.store("acknowledged", bytes);
    rig.sh("head -c 10M /dev/urandom > mnt/doomed");
    rig.kill();
    rig.sh(
        "mkdir away && mv d0 d3 away && shardfs mount pool mnt && rm -f mnt/doomed && diff -r want mnt && mv away/* .",
    );
    rig.await_health();
    rig.finish();
}

#[test]
fn rs() {
    suite("rs", MIB);
}

#[test]
fn novelpoly() {
    suite("novelpoly", MIB);
    Rig::empty()
        .try_sh("shardfs init pool a b c d --codec novelpoly")
        .exits(1)
        .says("power of two");
}

#[test]
fn raptorq() {
    suite("raptorq", MIB);
}

#[test]
fn clay() {
    suite("clay", 5 * MIB);
}

#[test]
fn segments_of_every_codec_coexist_and_restripe_to_one() {
    let rig = Rig::filled(4, "--data 2 --parity 2", 3 * MIB);
    rig.sh("shardfs mount pool mnt");
    for codec in ["clay", "raptorq", "novelpoly", "rs"] {
        rig.sh(&format!("shardfs restripe mnt --codec {codec} && shardfs unmount mnt"));
        rig.compare_without("d0 d2");
        rig.sh("shardfs mount pool mnt");
    }
    rig.finish();
}

#[test]
fn clay_rebuilds_from_its_share_of_the_bytes() {
    for (k, m, share) in [(4, 2, 0.66), (8, 3, 0.45), (10, 4, 0.36)] {
        // The file ends just past a full stripe, so that little is left to short `rs` stripes.
        let chunk_len = if k == 8 { 972 << 10 } else { MIB };
        let rig = Rig::filled(k + m, "--codec clay", 2 * k * chunk_len);
        for lost in [0, k + m - 1] {
            rig.sh(&format!("rm -r d{lost}"));
            let moved = rig.report(&format!("shard replace pool d{lost} d{lost}"), 0);
            let read = number(&moved["read_bytes"]) as f64 / (k as u64 * number(&moved["written_bytes"])) as f64;
            assert!(read <= share, "{k}+{m} read {read} of k shards");
        }
        rig.report("fsck pool", 0);
    }
}

#[test]
fn clay_falls_back_to_a_full_decode_when_a_helper_is_bad() {
    let rig = Rig::filled(6, "--codec clay", 5 * MIB);
    let file = rig.largest_segment_file("d1");
    for part in 0..16 {
        flip(&file, 5000 + part * (64 << 10));
    }
    rig.sh("rm -r d0 && shardfs shard replace pool d0 d0 && rm -r d1 d2");
    rig.compare();
}
