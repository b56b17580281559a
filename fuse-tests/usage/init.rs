//! Making a pool and opening it: geometries, keys, and refusals that leave nothing behind.

use serde_json::json;

use super::Site;
use crate::rig::{MIB, noise};

#[test]
fn each_geometry_holds_files_and_outlives_its_parity() {
    for (shards, flags, data, parity) in [
        (3, "", 2, 1),
        (11, "", 8, 3),
        (14, "", 10, 4),
        (20, "", 16, 4),
        (30, "--data 22 --parity 8", 22, 8),
    ] {
        let site = Site::empty();
        site.sh(&format!(
            "shardfs init pool d{{1..{shards}}} {flags}; shardfs mount pool mnt"
        ));
        let status = site.sh("shardfs status mnt --json").json();
        assert_eq!(
            json!([status["data"], status["parity"], status["can_lose"]]),
            json!([data, parity, parity])
        );
        site.write("mnt/f", noise(1, 3 * MIB + 1));
        site.finish();
        site.sh(&format!("rm -r $(seq -f d%g {parity}); shardfs mount pool mnt"))
            .says("degraded");
        site.holds("mnt/f", noise(1, 3 * MIB + 1));
        site.sh(&format!("echo more > mnt/g; shardfs unmount mnt; rm -r d{shards}"));
        site.try_sh("shardfs mount pool mnt")
            .exits(1)
            .says(&format!("{} ", data - 1))
            .says(&format!("{data} are needed"));
    }
}

#[test]
fn init_gives_its_advice() {
    let site = Site::empty();
    site.sh("shardfs init pool")
        .says("share one disk")
        .says("Back up the key");
    assert_eq!(
        site.sh("ls pool/shards | wc -l; stat -c %a pool/key; grep -cxE '[0-9a-f]+' pool/key")
            .stdout,
        "6\n600\n1\n"
    );
    site.sh("mv pool pool-moved; shardfs mount pool-moved mnt; touch mnt/f; shardfs unmount mnt");
    site.sh("mkdir -p a/lost+found; shardfs init pool2 a b c --key-file elsewhere")
        .says("share one disk")
        .says("elsewhere");
    site.sh("test ! -e pool2/key; shardfs fsck pool2");
}

#[test]
fn a_refused_init_leaves_nothing_behind() {
    let site = Site::empty();
    site.sh(
        "mkdir full empty frozen tiny; touch full/precious file; ln -s empty alias; echo nonsense > bad.key
        mount -t tmpfs -o ro none frozen; mount -t tmpfs -o size=4k none tiny; shardfs init pool-old o1 o2",
    );
    let listing = "find . -printf '%p %y\\n' | sort";
    let before = site.sh(listing).stdout;
    for (arguments, words) in [
        ("new/pool a empty full", "not empty"),
        ("pool a b a", "twice"),
        ("pool a b ./a/", "twice"),
        ("pool empty alias", "twice"),
        ("pool a a/inner", "twice"),
        ("pool a file", "file"),
        ("pool a empty frozen", "frozen"),
        ("pool a empty tiny", "tiny"),
        ("pool a o1", "o1"),
        ("pool a", "impossible"),
        ("pool a b c --data 3 --parity 1", "impossible"),
        ("pool s{1..300} --data 250 --parity 50", "impossible"),
        ("pool a b c --parity 3", "impossible"),
        ("pool a b c --confirm 2", "impossible"),
        ("pool a b c --codec clay", "impossible"),
        ("pool a b c --spare a", "twice"),
        ("pool a b c --dedup=5000", "multiple of 4K"),
        ("pool a b c --key-file a/key", "inside the shard"),
        ("pool a b c --key-file bad.key", "bad.key"),
        ("pool a b c --key-file frozen/key", "frozen/key"),
        ("pool a b c --passphrase-file absent", "absent"),
        ("a/pool a b c", "inside the shard"),
        ("full a b c", "not empty"),
        ("pool-old a b c", "already a pool"),
    ] {
        site.refuses(&format!("shardfs init {arguments}"), words);
        assert_eq!(site.sh(listing).stdout, before, "after init {arguments}");
    }
    site.sh("shardfs fsck pool-old");
}

#[test]
fn a_wrong_key_is_not_reported_as_damage() {
    let site = Site::empty();
    site.sh("shardfs init pool d{0..5}; mv pool/key right; printf '%064x\\n' 7 > pool/key; chmod 600 pool/key");
    let before = site.shard_state();
    for (command, code) in [
        ("mount pool mnt", 1),
        ("status pool", 1),
        ("snapshot create pool s", 1),
        ("fsck pool --repair", 8),
        ("scrub pool", 8),
        ("import pool2 d? --key-file pool/key", 1),
        ("extract out d? --key-file pool/key", 1),
    ] {
        site.try_sh(&format!("shardfs {command}")).exits(code).says("wrong key");
    }
    assert_eq!(site.shard_state(), before);
    site.refuses("rm pool/key; shardfs mount pool mnt", "key");
    site.sh("test ! -e pool2; test ! -e out; mv right pool/key; shardfs fsck pool");
}

#[test]
fn a_mount_point_may_not_hide_what_the_daemon_needs() {
    let site = Site::empty();
    site.sh(
        "mkdir -p disks links; ln -s ../disks links/via; ln -s disks alias; touch file
        shardfs init home/pool disks/a links/via/b c --key-file key; ln -s home/pool pool",
    );
    for point in [
        "disks",
        "disks/a",
        "alias",
        "links",
        "c/",
        "home",
        "home/pool",
        "home/pool/index",
        ".",
    ] {
        site.refuses(&format!("shardfs mount home/pool {point}"), "would hide");
    }
    site.refuses("shardfs mount home/pool absent", "absent");
    site.refuses("shardfs mount home/pool file", "not a directory");
    site.refuses("shardfs mount disks mnt", "pool.toml");
    site.sh("shardfs mount home/pool mnt");
    site.refuses("shardfs shard add mnt mnt/inside", "mnt/inside");
    site.refuses("shardfs shard replace mnt c mnt/inside", "mnt/inside");
    site.sh("test -z \"$(ls mnt)\"; shardfs unmount mnt");
}
