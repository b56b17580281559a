//! Disks that stall, leave and come back. The pool lets go of them, keeps what it has accepted, and takes them
//! back with no command.

use std::time::Duration;

use crate::rig::{MIB, Rig, eventually};

/// Holds up every write to a disk until it is dropped.
struct Frozen<'a>(&'a Rig, &'a str);

impl<'a> Frozen<'a> {
    fn new(rig: &'a Rig, disk: &'a str) -> Self {
        // Anywhere else, this would freeze the disk that the tests run on.
        rig.sh(&format!("mountpoint -q {disk}; fsfreeze -f {disk}"));
        Self(rig, disk)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.try_sh(&format!("fsfreeze -u {}", self.1));
    }
}

fn is_suspended(rig: &Rig) -> bool {
    rig.status()["suspended"] == true
}

#[test]
fn a_stall_of_every_disk_suspends_the_pool_and_loses_nothing() {
    let rig = Rig::empty();
    rig.ext4("disk", 64);
    rig.sh("shardfs init pool disk/d{0..5} && shardfs mount pool mnt --shard-timeout 1s");
    rig.want("note", 5000);
    let frozen = Frozen::new(&rig, "disk");
    rig.sh("cp want/note mnt");
    rig.try_sh("sync mnt/note").exits(1).says("Input/output error");
    rig.try_sh("shardfs status mnt").exits(4).says("suspended");
    rig.try_sh("touch mnt/refused").exits(1).says("Read-only file system");
    drop(frozen);
    rig.await_health();
    rig.kill();
    rig.compare_without("disk/d0 disk/d1");
}

#[test]
fn a_mount_a_write_and_an_fsync_wait_for_shards_when_asked_to() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("mv d1 d1.late; (sleep 1; mv d1.late d1) & shardfs mount pool mnt -o wait_for_shards=2m; wait");
    rig.expect_state("healthy", 1);
    rig.want("during", MIB);
    rig.sh("mkdir away; mv d0 d1 away");
    assert!(is_suspended(&rig));
    rig.sh("(sleep 1; mv away/* .) & dd if=want/during of=mnt/during bs=1M conv=fsync; wait");
    rig.want("unsynced", MIB);
    rig.sh("cp want/unsynced mnt; mv d0 d1 away; (sleep 1; mv away/* .) & shardfs unmount mnt; wait");
    rig.compare();
}

#[test]
fn a_failed_disk_can_be_unmounted_and_plugged_in_again() {
    let rig = Rig::empty();
    // XFS refuses a second mount of a filesystem for as long as anything holds the first.
    let plug = "device=$(losetup --find --show image); trap 'losetup --detach $device' EXIT; mount $device disk";
    rig.sh(&format!(
        "mkdir disk; truncate -s 320M image; mkfs.xfs -q image; {plug}"
    ));
    rig.sh("shardfs init pool d0 d1 disk/d2 && shardfs mount pool mnt");
    rig.fill(MIB);
    rig.yank("disk");
    rig.store("later", MIB);
    rig.expect_state("degraded", 0);
    eventually("the disk can be unmounted", || rig.try_sh("umount disk").code == 0);
    rig.sh(plug);
    rig.await_health();
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn a_blank_disk_at_a_failed_one_s_path_is_rebuilt_at_once() {
    let rig = Rig::empty();
    rig.ext4("disk", 64);
    rig.sh("shardfs init pool d0 d1 disk/d2 && shardfs mount pool mnt");
    rig.fill(MIB);
    rig.yank("disk");
    rig.store("later", MIB);
    rig.sh("umount -l disk; rmdir disk; rm image-disk");
    rig.ext4("disk", 64);
    rig.sh("shardfs shard replace mnt disk/d2 disk/d2");
    rig.expect_state("healthy", 1);
    rig.finish();
    rig.compare_without("d0");
}

#[test]
fn a_hung_disk_does_not_block_the_next_mount() {
    let rig = Rig::empty();
    rig.ext4("disk", 64);
    rig.sh("shardfs init pool disk/d0 d1 d2 && shardfs mount pool mnt --shard-timeout 1s");
    let frozen = Frozen::new(&rig, "disk");
    rig.fill(MIB);
    rig.sh(
        "timeout 30 shardfs unmount mnt && timeout 30 shardfs mount pool mnt --shard-timeout 1s && diff -r want mnt",
    );
    rig.expect_state("degraded", 0);
    drop(frozen);
    rig.await_health();
    rig.finish();
}

#[test]
fn an_idle_pool_runs_the_hook_when_a_disk_has_vanished() {
    let rig = Rig::empty();
    rig.ext4("disk", 64);
    let hook = format!(
        "hook = ['sh', '-c', 'echo $SHARDFS_STATE >> {}']",
        rig.path("heard").display()
    );
    rig.sh("shardfs init pool d0 d1 disk/d2");
    let config = std::fs::read_to_string(rig.path("pool/pool.toml")).unwrap();
    std::fs::write(rig.path("pool/pool.toml"), format!("{hook}\n{config}")).unwrap();
    rig.sh("shardfs mount pool mnt");
    // The mount's own first look at the shards must be over.
    std::thread::sleep(Duration::from_secs(1));
    let before = rig.fingerprint("d0/segments d1/segments");
    rig.yank("disk");
    eventually("the hook has run", || rig.try_sh("grep degraded heard").code == 0);
    assert_eq!(rig.fingerprint("d0/segments d1/segments"), before);
    rig.sh("shardfs unmount mnt");
}

#[test]
fn a_disk_that_is_full_of_dead_files_catches_up() {
    let rig = Rig::empty();
    for disk in ["t0", "t1", "t2"] {
        rig.tmpfs(disk, 16);
    }
    rig.sh("shardfs init pool t{0..2}/d && shardfs mount pool mnt && head -c 20M /dev/urandom > mnt/old");
    rig.sh("shardfs unmount mnt && mv t2/d t2/away && shardfs mount pool mnt && rm mnt/old");
    rig.store("new", 20 * MIB);
    rig.sh("mv t2/away t2/d");
    rig.await_health();
    rig.finish();
    rig.compare_without("t0/d");
}

#[test]
fn a_spare_that_is_too_small_is_not_used() {
    let rig = Rig::mounted(3, "");
    rig.tmpfs("small", 4);
    rig.fill(12 * MIB);
    rig.sh(
        "shardfs shard add mnt small/s0 --spare && shardfs unmount mnt && shardfs mount pool mnt --shard-timeout 100ms",
    );
    rig.sh("shardfs status mnt").says("too small");
    rig.unplug("d0");
    assert_eq!(rig.shard("d0")["state"], "missing");
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(rig.shard("s0")["state"], "spare");
    rig.plug_in("d0");
    rig.await_health();
    rig.finish();
}

#[test]
fn cancel_stops_a_running_replace_and_empties_the_new_disk() {
    let rig = Rig::mounted(3, "");
    rig.fill(8 * MIB);
    let replace = rig.start("shard replace mnt d0 d3 --rate 1M");
    rig.await_progress("rebuild", MIB);
    rig.store("during", MIB);
    rig.try_sh("shardfs shard cancel mnt d3")
        .exits(1)
        .says("is not leaving");
    rig.sh("shardfs shard cancel mnt d0");
    assert_eq!(replace.exit_code(), Some(1));
    rig.expect_state("healthy", 1);
    rig.sh("[ -z \"$(ls d3)\" ] && ! grep /d3 pool/pool.toml");
    rig.finish();
    rig.compare_without("d1");
}
