//! Clones, and the sharing of blocks within and between volumes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use serde_json::json;

use super::{Site, fails_with};
use crate::rig::{MIB, noise};

#[test]
fn clones_are_writable_nest_and_outlive_their_origin() {
    let site = Site::mounted();
    site.sh(
        "echo main > mnt/f; shardfs snapshot create mnt s; shardfs clone create mnt s first
        echo first >> mnt/.clones/first/f; mkdir mnt/.clones/first/.snapshots/s; echo later >> mnt/.clones/first/f
        shardfs unmount mnt
        shardfs clone create pool s child --clone first; shardfs snapshot create pool t --clone first",
    );
    assert_eq!(site.names("clone list pool"), ["first", "child"]);
    assert_eq!(site.names("snapshot list pool --clone first"), ["s", "t"]);
    assert_eq!(site.names("snapshot list pool"), ["s"]);
    let changes = site.sh("shardfs snapshot diff pool s t --clone first --json").json();
    assert_eq!(changes, json!([{"change": "modified", "path": "/.clones/first/f"}]));
    site.refuses("shardfs clone create pool s first", "already exists");
    site.refuses("shardfs clone create pool s a/b", "bad clone name");
    site.refuses("shardfs clone create pool t other", "no snapshot named");
    site.refuses("shardfs clone delete pool other", "no clone named");

    site.sh("shardfs mount pool mnt; grep later mnt/.clones/first/f; shardfs snapshot rollback mnt s --clone first");
    site.holds("mnt/.clones/first/f", "main\nfirst\n");
    site.holds("mnt/.clones/first/.snapshots/t/f", "main\nfirst\nlater\n");
    assert_eq!(site.names("clone list mnt"), ["first", "child"]);
    site.sh(
        "shardfs snapshot delete mnt t --clone first; shardfs snapshot delete mnt s; shardfs clone delete mnt first
        test ! -e mnt/.clones/first; shardfs gc mnt; echo child >> mnt/.clones/child/f",
    );
    site.remount();
    site.holds("mnt/.clones/child/f", "main\nfirst\nchild\n");
    site.holds("mnt/f", "main\n");
    site.sh("shardfs unmount mnt; shardfs clone delete pool child; shardfs fsck pool");
    assert!(site.names("clone list pool").is_empty());
}

#[test]
fn rename_and_link_stop_at_the_edge_of_a_volume() {
    let site = Site::mounted();
    site.sh("echo x > mnt/f; mkdir mnt/.snapshots/s; shardfs clone create mnt s a; shardfs clone create mnt s b");
    for (from, to) in [
        ("f", ".clones/a/g"),
        (".clones/a/f", "g"),
        (".clones/a/f", ".clones/b/g"),
        (".snapshots/s/f", "g"),
    ] {
        let from = site.path("mnt").join(from);
        let to = site.path("mnt").join(to);
        fails_with(fs::rename(&from, &to), Errno::XDEV);
        fails_with(fs::hard_link(&from, &to), Errno::XDEV);
    }
    site.sh("mv mnt/f mnt/.clones/a/moved; grep x mnt/.clones/a/moved");
    site.finish();
}

#[test]
fn cp_shares_blocks_within_and_between_volumes() {
    for flags in ["", "--dedup --compress lz4"] {
        let site = Site::with(flags, "");
        let data = [noise(1, 16 * MIB), b"text ".repeat(MIB), noise(2, 12_345)].concat();
        site.write("mnt/f", &data);
        site.sh("mkdir mnt/.snapshots/s; shardfs clone create mnt s c; shardfs sync mnt");
        let before = site.shard_bytes();
        site.sh(
            "cp mnt/f mnt/copy; rm mnt/f; cp mnt/.snapshots/s/f mnt/restored; cp mnt/copy mnt/.clones/c/copy
            shardfs sync mnt",
        );
        assert!(
            site.shard_bytes() < before + MIB,
            "the shards grew from {before} to {}",
            site.shard_bytes()
        );
        site.sh("printf changed | dd of=mnt/copy conv=notrunc; rmdir mnt/.snapshots/s; shardfs gc mnt");
        site.remount();
        site.holds("mnt/restored", &data);
        site.holds("mnt/.clones/c/copy", &data);
        site.holds("mnt/copy", [b"changed", &data[7..]].concat());
        site.finish();
    }
}

#[test]
fn fifty_generations_of_clones_survive_deletions_and_kills() {
    let site = Site::mounted();
    let mut random = fastrand::Rng::with_seed(3);
    site.write("mnt/f", noise(0, MIB));
    site.sh(
        "mkdir mnt/many; touch mnt/many/{1..300}; mkdir mnt/.snapshots/s; shardfs clone create mnt s 0
        mkdir mnt/.clones/0/.snapshots/s",
    );
    let mut alive = BTreeMap::from([(0, noise(0, MIB))]);
    for round in 1..=50 {
        let (parent, mut data) = random.choice(&alive).map(|(name, data)| (*name, data.clone())).unwrap();
        site.sh(&format!("shardfs clone create mnt s {round} --clone {parent}"));
        let at = random.usize(..MIB / 2);
        let patch = noise(round, random.usize(1..MIB / 2));
        let file = File::options()
            .write(true)
            .open(site.path(format!("mnt/.clones/{round}/f")))
            .unwrap();
        file.write_all_at(&patch, at as u64).unwrap();
        drop(file);
        data[at..][..patch.len()].copy_from_slice(&patch);
        site.sh(&format!("cd mnt/.clones/{round}; rm many/{round}; mkdir .snapshots/s"));
        if alive.len() > 5 {
            let victim = *random.choice(alive.keys()).unwrap();
            alive.remove(&victim);
            let delete = format!("shardfs clone delete mnt {victim}");
            if round % 5 == 0 {
                let daemon = site.daemon("pool").unwrap().as_raw_nonzero();
                site.sh(&format!(
                    "{delete}; kill -9 {daemon}; flock pool true; shardfs mount pool mnt"
                ));
            } else {
                site.sh(&delete);
            }
        }
        alive.insert(round, data);
    }
    site.sh("rmdir mnt/.snapshots/s; shardfs gc mnt");
    site.remount();
    assert_eq!(
        site.names("clone list mnt"),
        alive.keys().map(u64::to_string).collect::<Vec<_>>()
    );
    for (name, data) in &alive {
        site.holds(&format!("mnt/.clones/{name}/f"), data);
        site.holds(&format!("mnt/.clones/{name}/.snapshots/s/f"), data);
    }
    site.sh("shardfs unmount mnt; shardfs fsck pool; shardfs mount pool mnt
        for clone in $(ls mnt/.clones); do shardfs clone delete mnt $clone; done; rm -r mnt/*; shardfs gc mnt");
    assert!(
        site.sh("shardfs status mnt --json").json()["used_bytes"]
            .as_u64()
            .unwrap()
            < 64 << 10
    );
    site.finish();
}
