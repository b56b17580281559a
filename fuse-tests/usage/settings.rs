//! Changing what was chosen at `init`: how data is written, and the passphrase.

use serde_json::json;

use super::Site;

#[test]
fn settings_apply_to_new_writes_and_stay() {
    let site = Site::mounted();
    let saved = |what: &str| {
        site.sh("shardfs status mnt --json").json()[format!("{what}_saved_bytes")]
            .as_u64()
            .unwrap()
    };
    site.sh(
        "seq 500000 > text; cat text > mnt/plain; exec 3> mnt/across; head -c 5000 text >&3
        shardfs set mnt --compress zstd --dedup=16K --confirm 1; tail -c +5001 text >&3; cat text > mnt/again",
    );
    assert!(saved("compression") > 4_000_000 && saved("dedup") > 100_000);
    site.refuses("shardfs set mnt --confirm 3", "more than the parity");
    site.refuses("shardfs set mnt --compress lz4 --dedup=5K", "multiple of 4K");
    site.try_sh("shardfs set mnt --dedup --no-dedup").exits(2);
    site.sh("shardfs unmount mnt; shardfs set pool --no-dedup; shardfs mount pool mnt");
    assert_eq!(
        site.sh("shardfs set mnt --json").json(),
        json!({"compression": "zstd", "dedup_chunk_bytes": null, "confirm": 1})
    );
    site.sh("for file in plain across again; do cmp text mnt/$file; done");
    site.finish();
}

#[test]
fn a_passphrase_is_added_and_changed_without_rewriting_data() {
    let site = Site::with("--encrypt", "");
    site.write("composed", "d\u{e9}j\u{e0} vu\n");
    site.write("decomposed", "de\u{301}ja\u{300} vu\r\n");
    site.sh("echo second > second; echo kept > mnt/file; shardfs sync mnt; find d?/segments -type f | sort > files");
    site.sh("shardfs passphrase mnt --new-passphrase-file composed")
        .says("pool/key still opens it")
        .says("a copy of a label");
    site.sh("find d?/segments -type f | sort | cmp - files; shardfs unmount mnt; rm pool/key; sed -i /key_file/d pool/pool.toml
        shardfs mount pool mnt --passphrase-file decomposed");
    site.refuses(
        "shardfs passphrase mnt --passphrase-file second --new-passphrase-file second",
        "wrong passphrase",
    );
    site.refuses("shardfs passphrase mnt", "--new-passphrase-file");
    site.sh("shardfs unmount mnt; mv d5 away; shardfs passphrase pool --passphrase-file composed --new-passphrase-file second; mv away d5")
        .says("d5 is out of service");
    site.refuses("shardfs status pool --passphrase-file composed", "it has been changed");
    site.sh("shardfs mount pool mnt --passphrase-file second; shardfs scrub mnt || test $? = 1; shardfs unmount mnt
        shardfs fsck pool --passphrase-file second; shardfs extract out d[2-5] --passphrase-file second; grep kept out/file");
    site.refuses("shardfs extract other d5 --passphrase-file composed", "does not open");
}
