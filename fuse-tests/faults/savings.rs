//! Dedup and compression save what they promise on the shards, and `status` says how much.

use super::steps::number;
use crate::rig::{MIB, Rig};

const FILE_BYTES: usize = 8 * MIB;

/// Requires that `copy` adds at most 5% of the file to the shards of a 2+1 pool.
#[track_caller]
fn expect_cheap(rig: &Rig, copy: &str) {
    let before = rig.stored_bytes("d?");
    rig.sh(&format!("{copy} && shardfs sync mnt"));
    let added = rig.stored_bytes("d?").saturating_sub(before);
    assert!(added <= FILE_BYTES as u64 * 3 / 2 / 20, "`{copy}` added {added} bytes");
}

fn copies_are_cheap(flag: &str) {
    let rig = Rig::mounted(3, flag);
    rig.fill(FILE_BYTES);
    expect_cheap(&rig, "dd if=want/big of=mnt/whole bs=1M status=none");
    expect_cheap(&rig, "dd if=want/big of=mnt/dribbled bs=3001 status=none");
    rig.sh("shardfs snapshot create mnt s && shardfs clone create mnt s c && shardfs unmount mnt");
    rig.sh("rm -r pool/index && shardfs mount pool mnt");
    expect_cheap(&rig, "dd if=want/big of=mnt/.clones/c/reindexed bs=1M status=none");
    assert!(number(&rig.status()["dedup_saved_bytes"]) >= FILE_BYTES as u64 * 2);
    rig.sh("shardfs snapshot delete mnt s && rm mnt/{big,whole} mnt/.clones/c/{big,whole,dribbled} && shardfs gc mnt");
    rig.sh("shardfs unmount mnt && shardfs mount pool mnt && cmp want/big mnt/dribbled && cmp want/big mnt/.clones/c/reindexed");
    rig.sh("rm mnt/dribbled && shardfs clone delete mnt c && shardfs gc mnt");
    assert!(rig.stored_bytes("d?") < MIB as u64);
    rig.finish();
}

#[test]
fn a_second_copy_is_cheap() {
    copies_are_cheap("--dedup");
}

#[test]
fn a_second_copy_is_cheap_in_4k_chunks() {
    copies_are_cheap("--dedup=4K");
}

#[test]
fn a_second_copy_is_cheap_when_compressed_and_encrypted() {
    copies_are_cheap("--dedup --compress zstd --encrypt");
}

#[test]
fn a_damaged_block_is_not_chosen_as_the_shared_copy() {
    let rig = Rig::filled(3, "--dedup", MIB);
    for piece in rig.stripe_of(3, "big", 500_000) {
        piece.rot();
    }
    rig.sh("shardfs mount pool mnt && cp want/big mnt/again && shardfs unmount mnt");
    rig.sh("shardfs mount pool mnt && cmp want/big mnt/again");
}

#[test]
fn compression_shrinks_text_and_leaves_noise_alone() {
    for method in ["lz4", "zstd"] {
        let rig = Rig::mounted(3, &format!("--compress {method}"));
        rig.fill(2 * MIB);
        let noise = rig.stored_bytes("d?");
        assert!(noise < 3 * MIB as u64 * 11 / 10 && rig.status()["compression_saved_bytes"] == 0);
        rig.sh("seq -f 'line %060.0f' 64000 > want/text && cp want/text mnt && shardfs sync mnt");
        let text = (rig.stored_bytes("d?") - noise) * 2 / 3;
        let saved = number(&rig.status()["compression_saved_bytes"]);
        assert!(
            text < MIB as u64 && (saved + text).abs_diff(66 * 64_000) < 200_000,
            "{method}: {text}, {saved}"
        );
        rig.sh("shardfs status mnt").says(method);
        rig.sh("for f in {want,mnt}/text; do echo patch | dd of=$f bs=1 seek=1000001 conv=notrunc status=none; done");
        rig.finish();
        rig.compare_without("d0");
    }
}
