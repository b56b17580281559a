//! Damage within the parity: rot, forgery and lost files. Each is found, blamed on its own shard
//! alone, and mended by fsck, by scrub or by a read.

use std::fs;

use super::pieces::{HASH_AT, HMAC_AT, Kind, flip};
use super::steps::{blamed, number, problems};
use crate::rig::{MIB, Rig, eventually};

/// Requires that the files read well, and that fsck finds the damage, changes nothing, and then repairs it.
#[track_caller]
fn expect_repair(rig: &Rig, shard: &str, kinds: &[&str]) {
    let before = rig.fingerprint("d?");
    rig.compare();
    let report = rig.report("fsck pool", 4);
    let expected = |problem: &String| kinds.iter().any(|kind| *problem == format!("{kind} {shard}"));
    assert!(
        blamed(&report) == [shard] && problems(&report).iter().all(expected),
        "{report:#}"
    );
    assert_eq!(report["lost_files"], serde_json::json!([]));
    assert_eq!(rig.fingerprint("d?"), before, "a look wrote to a shard");
    let report = rig.report("fsck pool --repair", 1);
    assert!(
        number(&report["repaired"]) > 0 && blamed(&report) == [shard],
        "{report:#}"
    );
    rig.report("fsck pool", 0);
}

#[test]
fn a_flipped_byte_anywhere_in_a_piece_is_repaired() {
    let rig = Rig::filled(6, "", MIB);
    let stripe = rig.stripe_of(6, "big", 500_000);
    let data = &stripe[0];
    let parity = &stripe[5];
    for (piece, offset, kind) in [
        (data, 5000, "bitrot"),
        (parity, 5000, "bitrot"),
        (data, 3, "inconsistent"),
        (data, HASH_AT, "bitrot"),
        (parity, 60, "forged"),
        (data, HMAC_AT, "forged"),
    ] {
        let original = piece.read();
        piece.flip(offset);
        expect_repair(&rig, piece.shard(), &[kind]);
        assert!(piece.read() == original);
    }
}

#[test]
fn a_flipped_byte_in_a_label_head_record_or_map_is_repaired() {
    let rig = Rig::mounted(3, "");
    rig.fill(MIB);
    // A segment with few commits keeps its map in the table instead.
    rig.sh("for n in $(seq 12); do echo $n | tee want/$n | dd of=mnt/$n conv=fsync status=none; done; shardfs scrub mnt; shardfs unmount mnt");
    for name in ["label", "label.copy", "head"] {
        flip(&rig.path("d1").join(name), 30);
        expect_repair(&rig, "d1", &["bitrot"]);
    }
    for (shard, kind) in [
        ("d0", Kind::Record),
        ("d1", Kind::Record),
        ("d2", Kind::Record),
        ("d0", Kind::Map),
    ] {
        rig.pieces(shard)
            .iter()
            .rfind(|piece| piece.kind == kind)
            .unwrap()
            .rot();
        expect_repair(&rig, shard, &["bitrot"]);
    }
}

#[test]
fn a_truncated_or_deleted_file_is_repaired() {
    let rig = Rig::filled(3, "", MIB);
    let file = rig.full_pieces("d2")[0].file.display().to_string();
    for script in [
        &format!("truncate -s 100000 {file}"),
        &format!("rm {file}"),
        "rm -r d2/segments",
        "rm d2/head",
        "rm d2/label",
        "truncate -s 0 d2/label.copy",
    ] {
        rig.sh(script);
        expect_repair(&rig, "d2", &["missing", "bitrot"]);
    }
    rig.compare_without("d0");
}

#[test]
fn a_forged_or_misplaced_piece_is_never_returned() {
    let rig = Rig::filled(3, "", MIB);
    let stripe = rig.stripe_of(3, "big", 500_000);
    let other = rig.stripe_of(3, "big", 800_000);
    let piece = &stripe[0];
    piece.forge();
    expect_repair(&rig, piece.shard(), &["forged"]);
    piece.write(&other.iter().find(|other| other.column == piece.column).unwrap().read());
    expect_repair(&rig, piece.shard(), &["forged"]);
    piece.write(&stripe[1].read());
    expect_repair(&rig, piece.shard(), &["inconsistent"]);
    fs::copy(&stripe[1].file, &piece.file).unwrap();
    expect_repair(&rig, piece.shard(), &["inconsistent"]);
}

#[test]
fn different_shards_may_be_damaged_in_different_stripes() {
    let rig = Rig::filled(3, "", MIB);
    for index in 0..3 {
        rig.full_pieces(&format!("d{index}"))[index * 2].rot();
    }
    rig.compare();
    assert_eq!(
        problems(&rig.report("scrub pool", 1)),
        ["bitrot d0", "bitrot d1", "bitrot d2"]
    );
    rig.report("fsck pool", 0);
}

#[test]
fn a_read_heals_and_the_error_count_persists() {
    let rig = Rig::filled(3, "", MIB);
    let piece = &rig.stripe_of(3, "big", 500_000)[0];
    let original = piece.read();
    piece.rot();
    rig.sh("shardfs mount pool mnt && diff -r want mnt");
    eventually("the piece is rewritten", || piece.read() == original);
    let errors = || ["d0", "d1", "d2"].map(|name| number(&rig.shard(name)["errors"]));
    let counted = errors();
    assert_eq!(
        counted.map(|count| count > 0),
        ["d0", "d1", "d2"].map(|name| name == piece.shard())
    );
    rig.finish();
    assert_eq!(errors(), counted);
    rig.sh("shardfs mount pool mnt");
    assert_eq!(errors(), counted);
}

#[test]
fn verify_all_heals_parity_that_no_read_needs() {
    let rig = Rig::filled(3, "", MIB);
    let parity = &rig.stripe_of(3, "big", 500_000)[2];
    let original = parity.read();
    parity.rot();
    rig.sh("shardfs mount pool mnt && diff -r want mnt && shardfs unmount mnt");
    assert!(parity.read() != original);
    rig.sh("shardfs mount pool mnt --verify-all && diff -r want mnt");
    eventually("the piece is rewritten", || parity.read() == original);
    rig.finish();
}

#[test]
fn scrub_mends_a_pool_in_use() {
    let rig = Rig::filled(6, "", 2 * MIB);
    let piece = rig.full_pieces("d1").remove(3);
    let file = rig.full_pieces("d4").remove(0).file;
    rig.sh("shardfs mount pool mnt && diff -r want mnt");
    rig.store("fresh", MIB);
    piece.rot();
    fs::remove_file(file).unwrap();
    flip(&rig.path("d1/label"), 30);
    let report = rig.report("scrub mnt", 1);
    assert_eq!(problems(&report), ["bitrot d1", "missing d4"]);
    assert!(number(&report["checked_bytes"]) > 4 * MIB as u64 && number(&report["written_bytes"]) > 0);
    rig.report("scrub mnt", 0);
    rig.try_sh("shardfs fsck pool").exits(8).says("scrub");
    rig.finish();
    rig.compare_without("d0 d2");
}
