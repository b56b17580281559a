//! Space: what statfs says, how soon deleted data leaves the shards, and how a full pool behaves.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::{Site, fails_with};
use crate::rig::{MIB, eventually, noise};

/// A 4+2 pool on six disks of `size` each.
fn on_disks(size: &str) -> Site {
    let site = Site::empty();
    site.sh(&format!(
        "for disk in d{{0..5}}; do mkdir $disk; mount -t tmpfs -o size={size} none $disk; done
        shardfs init pool d?; shardfs mount pool mnt"
    ));
    site
}

fn free_bytes(site: &Site) -> usize {
    let found = rustix::fs::statvfs(site.path("mnt")).unwrap();
    (found.f_bavail * found.f_frsize) as usize
}

/// Writes files of `len` bytes, and fsyncs each, until the pool is full. Returns how many are whole.
fn fill(site: &Site, prefix: &str, len: usize) -> usize {
    let write = |n: usize| -> io::Result<()> {
        let mut file = File::create(site.path(format!("mnt/{prefix}{n}")))?;
        file.write_all(&noise(n as u64, len))?;
        if let Err(error) = file.sync_all() {
            panic!("fsync failed after the write was accepted: {error}");
        }
        Ok(())
    };
    let mut count = 0;
    let error = loop {
        match write(count) {
            Ok(()) => count += 1,
            Err(error) => break error,
        }
    };
    fails_with(Err::<(), _>(error), Errno::NOSPC);
    count
}

fn check(site: &Site, prefix: &str, len: usize, numbers: impl Iterator<Item = usize>) {
    for n in numbers {
        site.holds(&format!("mnt/{prefix}{n}"), noise(n as u64, len));
    }
}

#[test]
fn gc_leaves_little_more_than_the_live_data() {
    let site = Site::mounted();
    let mut random = fastrand::Rng::with_seed(1);
    let mut files: Vec<_> = (0..1000).map(|n| (n, random.usize(..256 << 10))).collect();
    for &(n, len) in &files {
        site.write(&format!("mnt/{n}"), noise(n, len));
    }
    site.sh("shardfs sync mnt");
    random.shuffle(&mut files);
    for keep in [750, 250] {
        for (n, _) in files.drain(keep..) {
            fs::remove_file(site.path(format!("mnt/{n}"))).unwrap();
        }
        site.sh("shardfs gc mnt");
        let ratio = site.shard_bytes() as f64 / 1.5 / files.iter().map(|(_, len)| *len as f64).sum::<f64>();
        println!("{keep} files of 1000 take {ratio:.3} times their bytes and parity");
        assert!(ratio <= 1.25);
    }
    site.remount();
    for &(n, len) in &files {
        site.holds(&format!("mnt/{n}"), noise(n, len));
    }
    site.finish();
}

#[test]
fn gc_frees_the_overwritten_parts_of_a_file() {
    let site = Site::mounted();
    let mut random = fastrand::Rng::with_seed(1);
    let mut data = noise(0, 16 * MIB);
    site.write("mnt/f", &data);
    site.sh("shardfs sync mnt");
    let file = File::options().write(true).open(site.path("mnt/f")).unwrap();
    for seed in 1..4000 {
        let at = random.usize(..4096) * 4096;
        data[at..][..4096].copy_from_slice(&noise(seed, 4096));
        file.write_all_at(&data[at..][..4096], at as u64).unwrap();
    }
    drop(file);
    site.sh("shardfs gc mnt");
    let ratio = site.shard_bytes() as f64 / 1.5 / data.len() as f64;
    println!("an overwritten file takes {ratio:.3} times its bytes and parity");
    assert!(ratio <= 1.25);
    site.remount();
    site.holds("mnt/f", data);
    site.finish();
}

#[test]
fn space_comes_back_unasked() {
    let site = Site::mounted();
    for n in 0..96 {
        site.write(&format!("mnt/f{n}"), noise(n, MIB / 2));
    }
    site.sh("mkdir mnt/.snapshots/s");
    for n in (0..96).filter(|n| n % 6 != 0) {
        fs::remove_file(site.path(format!("mnt/f{n}"))).unwrap();
    }
    site.sh("shardfs sync mnt; shardfs snapshot delete mnt s");
    eventually("sparse segments are compacted", || site.shard_bytes() < 20 * MIB);
    site.remount();
    check(&site, "f", MIB / 2, (0..96).step_by(6));
    site.sh("rm mnt/f*");
    eventually("dead segments are deleted", || site.shard_bytes() < 4 * MIB);
    site.finish();
}

#[test]
fn tiny_commits_leave_no_pile_of_tiny_files() {
    let site = Site::mounted();
    site.sh(
        "for n in $(seq 200); do echo $n > mnt/f$n; sync mnt/f$n; done; shardfs unmount mnt
        for n in $(seq 30); do shardfs mount pool mnt; head -c 9000 /dev/urandom > mnt/g$n; shardfs unmount mnt; done
        for n in $(seq 30); do shardfs snapshot create pool s$n; done; shardfs mount pool mnt",
    );
    eventually("small segments are merged", || site.shard_files().len() <= 6 * 16);
    site.sh("shardfs gc mnt");
    assert!(
        site.shard_files().len() <= 6 * 10 && site.shard_bytes() < 4 * MIB,
        "{:?}",
        site.shard_files()
    );
    site.finish();
}

#[test]
fn a_full_pool_refuses_writes_loses_nothing_and_can_be_emptied() {
    let site = on_disks("256m");
    let len = 4 * MIB;
    let promised = free_bytes(&site);
    site.sh("head -c 1M /dev/urandom > mnt/old; mkdir mnt/.snapshots/s; rm mnt/old");
    let count = fill(&site, "f", len);
    println!(
        "six disks of 256 MiB took {} MiB; statfs had promised {}",
        count * len / MIB,
        promised / MIB
    );
    assert!(count * len >= 1024 * MIB * 85 / 100);
    assert!(promised.abs_diff(count * len) < promised / 50 && free_bytes(&site) < promised / 100);
    site.kill();
    site.sh("shardfs mount pool mnt; shardfs status mnt; shardfs snapshot delete mnt s");
    for n in (0..count).step_by(16) {
        fs::remove_file(site.path(format!("mnt/f{n}"))).unwrap();
    }
    site.sh("shardfs gc mnt");
    assert!(free_bytes(&site) >= count / 16 * len);
    assert!(fill(&site, "g", len) >= count / 16 * 3 / 4);
    site.remount();
    check(&site, "f", len, (0..count).filter(|n| n % 16 != 0));
    site.finish();
}

#[test]
fn a_pool_full_of_small_files_takes_more_as_soon_as_some_are_deleted() {
    let site = on_disks("12m");
    let len = 50_000;
    let count = fill(&site, "f", len);
    for n in (0..count).step_by(2) {
        fs::remove_file(site.path(format!("mnt/f{n}"))).unwrap();
    }
    let more = fill(&site, "g", len);
    assert!(more >= count / 3, "{more} files fit after half of {count} were deleted");
    site.remount();
    check(&site, "f", len, (1..count).step_by(2));
    check(&site, "g", len, 0..more);
    site.sh("rm mnt/*; shardfs gc mnt");
    assert!(free_bytes(&site) > count * len * 9 / 10);
    site.finish();
}

#[test]
fn disks_that_something_else_has_filled_still_mount_and_delete() {
    for disks in ["d3", "d?"] {
        let site = on_disks("32m");
        let len = MIB;
        for n in 0..24 {
            site.write(&format!("mnt/f{n}"), noise(n, len));
        }
        site.sh(&format!(
            "mkdir mnt/.snapshots/s; shardfs sync mnt; for disk in {disks}; do ! cat /dev/zero > $disk/ballast; done"
        ));
        let more = fill(&site, "g", len);
        site.remount();
        site.sh("shardfs snapshot delete mnt s");
        for n in (0..24).filter(|n| n % 4 != 0) {
            fs::remove_file(site.path(format!("mnt/f{n}"))).unwrap();
        }
        site.sh("shardfs gc mnt; shardfs unmount mnt; shardfs mount pool mnt");
        check(&site, "f", len, (0..24).step_by(4));
        check(&site, "g", len, 0..more);
        // If the one full disk was taken out of service, the pool went on and filled the others with these.
        site.sh(
            "head -c 4M /dev/urandom > mnt/reclaimed; sync mnt/reclaimed; rm -f mnt/g*
            rm d?/ballast; head -c 40M /dev/urandom > mnt/after; sync mnt/after",
        );
        eventually("the pool is healthy", || site.try_sh("shardfs status mnt").code == 0);
        site.finish();
    }
}

#[test]
fn a_seventh_disk_beside_six_full_ones_is_put_to_use_through_a_kill() {
    let site = on_disks("32m");
    let count = fill(&site, "f", MIB);
    site.sh("mkdir d6; mount -t tmpfs -o size=32m none d6; shardfs shard add mnt d6")
        .says("shardfs rebalance");
    site.sh("shardfs status mnt").says("To make room for about");
    assert!(free_bytes(&site) < MIB);
    site.sh("shardfs rebalance mnt --rate 4M > /dev/null 2>&1 &");
    eventually("a column has moved", || {
        site.sh("find d6 -type f -size +100k -path '*segments*' | wc -l")
            .stdout
            .trim()
            .parse::<u32>()
            .unwrap()
            > 3
    });
    site.kill();
    let moved = site.sh("shardfs rebalance pool --json").json();
    assert_eq!(moved["read_bytes"], moved["written_bytes"]);
    site.sh("shardfs mount pool mnt");
    assert!(fill(&site, "g", MIB) * 6 * 100 >= count * 85);
    check(&site, "f", MIB, 0..count);
    site.finish();
}
