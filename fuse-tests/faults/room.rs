//! Pools on real filesystems that are full, or that share their space.

use std::fs::{self, File};
use std::io::ErrorKind;

use super::steps::number;
use crate::rig::{Rig, noise};

fn on_tmpfs(sizes_mib: [usize; 3]) -> Rig {
    let rig = Rig::empty();
    for (index, mib) in sizes_mib.into_iter().enumerate() {
        rig.tmpfs(&format!("t{index}"), mib);
    }
    rig.sh("shardfs init pool t{0..2}/d && shardfs mount pool mnt");
    rig
}

/// Writes all that `df` offers, and then more until it is refused.
#[track_caller]
fn write_what_is_offered(rig: &Rig) {
    rig.sh("head -c $(df -B1 --output=avail mnt | tail -1) /dev/urandom > mnt/offered; sync mnt/offered");
    rig.try_sh("cat /dev/urandom > mnt/more")
        .exits(1)
        .says("No space left on device");
}

/// Makes small files, and returns their names in an order that touches every leaf again and again.
fn small_files(rig: &Rig, count: u64) -> Vec<String> {
    let mut names: Vec<String> = (0..count).map(|index| format!("mnt/f{index}")).collect();
    for (name, seed) in names.iter().zip(0..) {
        fs::write(rig.path(name), noise(seed, 2000)).unwrap();
    }
    fastrand::Rng::with_seed(1).shuffle(&mut names);
    names
}

fn delete_with_fsync(rig: &Rig, names: &[String]) {
    let root = File::open(rig.path("mnt")).unwrap();
    for name in names {
        fs::remove_file(rig.path(name)).unwrap();
        root.sync_all().unwrap();
    }
}

#[test]
fn a_full_pool_deletes_with_an_fsync_each_mounts_and_takes_a_shard() {
    let rig = on_tmpfs([12; 3]);
    let names = small_files(&rig, 2000);
    write_what_is_offered(&rig);
    delete_with_fsync(&rig, &names);
    rig.expect_state("healthy", 1);
    rig.sh(
        "shardfs unmount mnt; shardfs shard add pool more; shardfs mount pool mnt; head -c 2M /dev/urandom > mnt/new",
    );
    rig.finish();
}

#[test]
fn space_that_deleting_gives_back_can_be_written() {
    let rig = on_tmpfs([128; 3]);
    let content = noise(0, 64 << 10);
    let write = |index: usize| fs::write(rig.path(format!("mnt/{index}")), &content);
    let mut count = 0;
    let error = loop {
        match write(count) {
            Ok(()) => count += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    for index in (0..count).step_by(30) {
        fs::remove_file(rig.path(format!("mnt/{index}"))).unwrap();
    }
    assert!(number(&rig.status()["free_bytes"]) as usize > count / 30 * content.len() / 3);
    write_what_is_offered(&rig);
    rig.sh("shardfs unmount mnt");
}

#[test]
fn a_small_disk_that_was_away_has_room_for_all_that_df_offered() {
    let rig = on_tmpfs([40, 40, 10]);
    rig.sh("shardfs unmount mnt && mv t2/d t2/away && shardfs mount pool mnt");
    write_what_is_offered(&rig);
    rig.sh("mv t2/away t2/d");
    rig.await_health();
    rig.expect_state("healthy", 1);
    rig.finish();
}

#[test]
fn subvolumes_of_one_btrfs_share_their_space() {
    let rig = Rig::empty();
    rig.sh(
        "mkdir disk; truncate -s 256M image; mkfs.btrfs -q image; mount -o loop image disk
        for name in a b c; do btrfs -q subvolume create disk/$name; done
        shardfs init pool disk/{a,b,c}; shardfs mount pool mnt",
    );
    write_what_is_offered(&rig);
    rig.sh("shardfs unmount mnt; shardfs mount pool mnt
        for at in $(seq 0 3 90); do fallocate --punch-hole --offset ${at}M --length 1M mnt/offered; done; mv mnt/offered mnt/old");
    write_what_is_offered(&rig);
    rig.expect_state("healthy", 1);
    rig.finish();
}

#[test]
fn a_small_btrfs_is_not_overfilled_though_it_counts_writes_late() {
    let rig = Rig::empty();
    rig.sh("for d in t{0..2}; do mkdir $d; truncate -s 200M $d.image; mkfs.btrfs -q $d.image; mount -o loop $d.image $d; done
        shardfs init pool t{0..2}/d; shardfs mount pool mnt");
    write_what_is_offered(&rig);
    rig.expect_state("healthy", 1);
    rig.sh("rm mnt/offered; shardfs unmount mnt");
}

#[test]
fn ext4_disks_that_root_has_filled_still_delete_and_give_the_room_back() {
    let rig = Rig::empty();
    rig.sh("for d in t{0..2}; do mkdir $d; truncate -s 64M $d.image; mkfs.ext4 -q $d.image; mount -o loop $d.image $d; done
        shardfs init pool t{0..2}/d; shardfs mount pool mnt
        head -c 40M /dev/urandom | split -d -b 400K - mnt/f; shardfs sync mnt
        for d in t{0..2}; do ! cat /dev/zero > $d/filler; done
        rm mnt/f*[02468]; shardfs gc mnt; head -c 4M /dev/urandom > mnt/new");
    rig.await_health();
    rig.finish();
}

#[test]
fn a_pool_with_no_free_byte_is_brought_back() {
    let rig = on_tmpfs([64; 3]);
    let names = small_files(&rig, 1500);
    delete_with_fsync(&rig, &names[..100]);
    rig.sh("cp -r mnt want");
    rig.kill();
    // The first release leaves this: waste in the segments, the reserve spent, and not a block free.
    rig.sh("for disk in t{0..2}; do rm $disk/d/reserve; ! cat /dev/zero > $disk/filler; done");
    rig.sh("shardfs mount pool mnt && diff -r want mnt && rm mnt/f* && shardfs gc mnt");
    rig.await_health();
    rig.finish();
}
