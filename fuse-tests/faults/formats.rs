//! Pools that earlier builds wrote must open for ever, and pools from the future are refused by name.
//! `fuse-tests/fixtures/make` made the pools, and recorded what each of them holds.

use std::fs;

use blake2::Blake2b256;
use hmac::{KeyInit, Mac, SimpleHmac};

use super::pieces::blake2b;
use super::steps::{blamed, number};
use crate::rig::Rig;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fuse-tests/fixtures");

/// Unpacks and imports a fixture, and compares what it holds with the record.
#[track_caller]
fn open(name: &str, secret: &str) -> Rig {
    let mut rig = Rig::empty();
    rig.set_env("FIXTURES", FIXTURES);
    rig.set_env("SHARDFS_PASSPHRASE_FILE", "passphrase");
    rig.sh(&format!(
        "tar -xzf \"$FIXTURES/v1/{name}.tar.gz\" && shardfs import pool d? {secret}"
    ));
    compare(&rig);
    rig
}

#[track_caller]
fn compare(rig: &Rig) {
    rig.sh("shardfs mount pool mnt --read-only --show-snapshots");
    rig.sh("\"$FIXTURES/describe\" mnt | diff contents - && shardfs unmount mnt");
}

/// Requires a clean pool that can still be written to.
#[track_caller]
fn expect_usable(rig: &Rig) {
    rig.sh("shardfs fsck pool && shardfs mount pool mnt && echo new > mnt/new && shardfs gc mnt");
    rig.finish();
}

#[test]
fn each_codec_opens_and_decodes() {
    for (codec, number) in [("rs", 0), ("novelpoly", 1), ("clay", 2), ("raptorq", 3)] {
        let rig = open(codec, "--key-file key");
        assert!(
            rig.segment_files("d0")
                .iter()
                .any(|file| fs::read(file).unwrap()[1..3] == [0, number]),
            "{codec}"
        );
        for lost in ["d0 d1", "d2 d3"] {
            rig.sh(&format!("mkdir -p away && mv {lost} away"));
            compare(&rig);
            rig.sh("mv away/* .");
        }
        expect_usable(&rig);
    }
}

#[test]
fn streams_of_version_1_are_received_and_a_partial_snapshot_is_resumed() {
    let rig = open("received", "--key-file key");
    rig.sh("shardfs status pool")
        .says("\"second\" has only partly been received");
    rig.sh("shardfs import source s? --key-file source-key; shardfs replicate source pool --verify")
        .says("Verified: 2 snapshots");
    expect_usable(&rig);
    rig.sh("rm -r pool d?; shardfs init pool d0 d1; cat first.stream second.stream | shardfs receive pool; mv sent contents");
    compare(&rig);
    expect_usable(&rig);
}

#[test]
fn pools_in_bands_open_and_decode() {
    for (name, secret) in [
        ("bands", "--key-file key"),
        ("bands-encrypted", "--passphrase-file passphrase"),
    ] {
        let rig = open(name, secret);
        assert_eq!(fs::read(rig.largest_segment_file("d0")).unwrap()[2], 0x20);
        for lost in ["d0", "d1", "d2"] {
            rig.sh(&format!("mv {lost} away"));
            compare(&rig);
            rig.sh(&format!("mv away {lost}"));
        }
        expect_usable(&rig);
    }
}

#[test]
fn a_pool_of_the_first_release_gains_bands_only_by_defrag() {
    let rig = open("volumes", "--key-file key");
    rig.sh(
        "shardfs mount pool mnt; head -c 3M /dev/urandom > mnt/new; rm mnt/new; shardfs gc mnt; shardfs unmount mnt
        test -z \"$(grep -l bands d?/label*)\"; shardfs defrag pool; test $(grep -l bands d?/label* | wc -l) = 6",
    );
    expect_usable(&rig);
}

#[test]
fn holds_quotas_schedules_and_an_unfinished_erasure_are_kept() {
    let rig = open("rules", "--passphrase-file passphrase");
    rig.try_sh("shardfs snapshot delete pool first")
        .exits(1)
        .says("is held");
    rig.sh("shardfs quota pool; shardfs quota pool --clone branch; shardfs snapshot schedule pool --clone branch; shardfs status pool")
        .says("used of 1.0 GiB")
        .says("used of 1.0 MiB")
        .says("5 weekly")
        .says("purged files");
    expect_usable(&rig);
}

#[test]
fn a_pool_of_the_first_release_is_counted_for_a_quota_and_only_then_gains_a_feature() {
    let rig = open("volumes", "--key-file key");
    rig.sh("shardfs purge pool /many --yes; shardfs set pool --compress lz4; shardfs gc pool; test -z \"$(grep -l rules d?/label*)\"
        shardfs mount pool mnt; shardfs quota mnt 300K; shardfs snapshot rollback mnt first");
    rig.try_sh("head -c 100K /dev/zero > mnt/more")
        .exits(1)
        .says("Disk quota exceeded");
    let used = rig.sh("rm mnt/more; shardfs quota mnt none --json").json()["used_bytes"].clone();
    assert_eq!(used, (200 + 9 + 4) * 1024 + 5);
    rig.sh("test $(grep -l rules d?/label* | wc -l) = 6");
    rig.finish();
}

#[test]
fn snapshots_and_clones_open() {
    expect_usable(&open("volumes", "--key-file key"));
}

#[test]
fn flags_birth_times_and_the_numbers_from_before_a_rollback_are_kept() {
    let rig = open("flags", "--key-file key");
    rig.sh("shardfs mount pool mnt; stat -c '%n %i %.9W' mnt/{,.clones/branch/}{big,docs} | diff numbers -
        test \"$(lsattr -d mnt/{big,docs/tiny,docs} | cut -d' ' -f1 | tr -d - | xargs)\" = 'i a d'; shardfs unmount mnt");
    expect_usable(&rig);
}

#[test]
fn files_of_the_first_release_keep_their_numbers_and_have_no_birth_time() {
    let rig = open("volumes", "--key-file key");
    rig.sh("shardfs mount pool mnt; echo x >> mnt/link; test $(stat -c %W mnt/link) = 0");
    let numbers = rig
        .sh("cd mnt; stat -c %i . .snapshots .clones docs .snapshots/first/{,big} .clones/branch/{,.snapshots,papers}");
    let in_volume = |volume: u64, inode: u64| volume << 40 | inode;
    let expected = [
        1,
        2,
        3,
        in_volume(1, 17),
        in_volume(2, 1),
        in_volume(2, 16),
        in_volume(3, 1),
        in_volume(3, 2),
        in_volume(3, 17),
    ];
    assert_eq!(numbers.stdout, expected.map(|number| format!("{number}\n")).concat());
    rig.finish();
}

#[test]
fn compressed_and_deduplicated_pools_open() {
    for (name, saving) in [("lz4", "compression"), ("zstd", "compression"), ("dedup", "dedup")] {
        let rig = open(name, "--key-file key");
        assert!(
            number(&rig.status()[format!("{saving}_saved_bytes")]) > 100_000,
            "{name}"
        );
        expect_usable(&rig);
    }
}

#[test]
fn an_encrypted_pool_opens() {
    expect_usable(&open("encrypted", "--passphrase-file passphrase"));
}

#[test]
fn a_crashed_pool_opens() {
    let rig = open("crashed", "--key-file key");
    rig.sh("shardfs mount pool mnt && shardfs unmount mnt");
    expect_usable(&rig);
}

#[test]
fn a_degraded_pool_opens_and_catches_up() {
    let rig = open("degraded", "--key-file key");
    assert_eq!(rig.shard("d1")["state"], "stale");
    rig.report("scrub pool", 1);
    expect_usable(&rig);
}

#[test]
fn a_damaged_pool_opens_and_is_repaired() {
    let rig = open("damaged", "--key-file key");
    assert_eq!(blamed(&rig.report("fsck pool --repair", 1)), ["d0"]);
    expect_usable(&rig);
}

/// Edits the labels of some shards, and seals them as a later shardfs with the key would.
fn relabel(rig: &Rig, shards: &[&str], edit: fn(&mut Vec<u8>)) {
    let hmac = |key: &[u8], text: &[u8]| {
        SimpleHmac::<Blake2b256>::new_from_slice(key)
            .unwrap()
            .chain_update(text)
            .finalize()
            .into_bytes()
            .to_vec()
    };
    let master = hex::decode(fs::read_to_string(rig.path("pool/key")).unwrap().trim()).unwrap();
    for path in shards
        .iter()
        .flat_map(|shard| ["label", "label.copy"].map(|name| rig.path(shard).join(name)))
    {
        let mut label = fs::read(&path).unwrap();
        label.truncate(label.len() - 64);
        edit(&mut label);
        let digest = blake2b(&label);
        let tag = hmac(&hmac(&master, b"shardfs mac"), &[&label[..8], &digest].concat());
        fs::write(path, [label, digest, tag].concat()).unwrap();
    }
}

fn expect_refusal(edit: fn(&mut Vec<u8>), words: &str) {
    for shards in [&["d0", "d1", "d2"][..], &["d1"]] {
        let rig = Rig::filled(3, "", 1000);
        relabel(&rig, shards, edit);
        let before = rig.fingerprint("d?");
        rig.try_sh("shardfs mount pool mnt").exits(1).says(words);
        rig.try_sh("shardfs status pool").exits(1).says(words);
        rig.try_sh("shardfs fsck pool --repair").exits(8).says(words);
        rig.try_sh("shardfs import pool2 d? --key-file pool/key")
            .exits(1)
            .says(words);
        rig.try_sh("shardfs extract out d? --without-key").exits(1).says(words);
        assert_eq!(rig.fingerprint("d?"), before);
    }
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    expect_refusal(|label| label[8] = 2, "format version 2");
}

#[test]
fn an_unknown_feature_is_refused_by_name() {
    let add_feature = |label: &mut Vec<u8>| {
        label[12] += 1;
        label.splice(13..13, *b"\x08teleport");
    };
    expect_refusal(add_feature, "teleport");
}
