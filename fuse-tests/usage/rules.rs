//! Holds, quotas and the schedules of clones, as programs meet them.

use std::fs;

use rustix::io::Errno;
use serde_json::json;

use super::{Site, fails_with};
use crate::rig::{MIB, eventually, noise};

#[test]
fn a_hold_refuses_every_route_until_it_is_released() {
    let site = Site::mounted();
    site.sh(
        "cd mnt; echo x > file; mkdir .snapshots/{s,other}; shardfs clone create . s c; mkdir .clones/c/.snapshots/t
        shardfs snapshot hold . s; shardfs snapshot hold . t --clone c",
    );
    site.remount();
    for command in [
        "snapshot delete mnt other s",
        "clone delete mnt c",
        "purge mnt /file --yes",
    ] {
        site.refuses(&format!("shardfs {command}"), "is held");
    }
    fails_with(fs::remove_dir(site.path("mnt/.snapshots/s")), Errno::BUSY);
    site.sh("shardfs snapshot delete mnt other s --dry-run")
        .says("released:\n  s\nThat would free");
    let listed = site
        .sh("cat mnt/.snapshots/other/file >&2; shardfs snapshot list mnt --json")
        .json();
    assert_eq!((&listed[0]["held"], &listed[1]["held"]), (&json!(true), &json!(false)));
    site.sh("cd mnt; shardfs snapshot release . s; shardfs snapshot release . t --clone c; rmdir .snapshots/s; shardfs clone delete . c");
    site.finish();
}

#[test]
fn a_quota_gives_edquot_and_shows_in_df_of_just_its_volume() {
    let site = Site::mounted();
    site.write("mnt/first", noise(1, 3 * MIB));
    site.sh("mkdir own mnt/.snapshots/s; shardfs clone create mnt s c; shardfs quota mnt 8M --clone c");
    let df = |path: &str| {
        site.sh(&format!("df -B1M --output=size,used,avail {path} | tail -1 | xargs"))
            .stdout
    };
    assert_eq!(df("mnt/.clones/c/first"), "8 3 5\n");
    assert!(!df("mnt").starts_with("8 "));
    site.sh("shardfs mount pool own --clone c");
    fails_with(fs::write(site.path("own/second"), noise(2, 6 * MIB)), Errno::DQUOT);
    site.sh("rm own/second; head -c 5M /dev/urandom > own/second; truncate -s 1T own/sparse; mkdir own/dir");
    assert_eq!(df("own"), "8 8 0\n");
    for script in [
        "echo x >> own/first",
        "cp own/first own/copy",
        "fallocate -l 1M own/more",
    ] {
        site.refuses(script, "Disk quota exceeded");
    }
    site.sh("dd if=/dev/zero of=own/first bs=1M count=3 conv=notrunc; head -c 20M /dev/zero > mnt/unlimited; shardfs unmount own");
    site.sh("shardfs unmount mnt");
    let quota = |arguments: &str| site.sh(&format!("shardfs quota pool {arguments} --json")).json();
    assert_eq!(
        quota("--clone c"),
        json!({"limit_bytes": 8 * MIB, "used_bytes": 8 * MIB})
    );
    assert_eq!(
        quota("none --clone c"),
        json!({"limit_bytes": null, "used_bytes": 8 * MIB})
    );
    assert_eq!(quota(""), json!({"limit_bytes": null, "used_bytes": 23 * MIB}));
    site.try_sh("shardfs quota pool 0").exits(2).says("none");
    site.sh("shardfs fsck pool");
}

#[test]
fn the_daemon_follows_a_clones_schedule() {
    let site = Site::mounted();
    site.sh("mkdir mnt/.snapshots/s; shardfs clone create mnt s c; shardfs snapshot schedule mnt --clone c --daily 2");
    eventually("the clone has a snapshot", || {
        !site.names("snapshot list mnt --clone c").is_empty()
    });
    assert_eq!(site.names("snapshot list mnt"), ["s"]);
    site.finish();
}
