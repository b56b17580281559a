//! How a mount begins and ends: signals, kills, plain `umount`, second writers, and mounts that must
//! write nothing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};

use super::{Site, fails_with};
use crate::rig::{MIB, eventually, is_soak, noise};

fn is_mounted(site: &Site) -> bool {
    site.try_sh("grep -qF \" $PWD/mnt \" /proc/self/mountinfo").code == 0
}

fn contents(round: usize, writer: usize, n: usize) -> Vec<u8> {
    let seed = (round << 24 | writer << 16 | n) as u64;
    noise(seed, fastrand::Rng::with_seed(seed).usize(..[200, 20_000, MIB][n % 3]))
}

#[test]
fn every_fsynced_file_survives_repeated_kills() {
    let site = Site::mounted();
    let name = |round: usize, writer: usize, n: usize| format!("mnt/{round}-{writer}-{n}");
    let mut acknowledged = Vec::new();
    let rounds = if is_soak() { 100 } else { 8 };
    for round in 0..rounds {
        let counts = [const { AtomicUsize::new(0) }; 3];
        let write = |writer: usize, n: usize| -> io::Result<()> {
            let draft = site.path(format!("mnt/draft{writer}"));
            let mut file = File::create(&draft)?;
            file.write_all(&contents(round, writer, n))?;
            fs::rename(draft, site.path(name(round, writer, n)))?;
            file.sync_all()?;
            counts[writer].store(n + 1, SeqCst);
            Ok(())
        };
        let daemon = site.daemon("pool").unwrap();
        let churn = noise(0, 3 * MIB);
        std::thread::scope(|scope| {
            // Each thread writes until the kill makes it fail.
            for writer in 0..3 {
                scope.spawn(move || {
                    let mut n = 0;
                    while write(writer, n).is_ok() {
                        n += 1;
                    }
                });
            }
            scope.spawn(|| while fs::write(site.path("mnt/churn"), &churn).is_ok() {});
            eventually("files are written", || {
                counts.iter().all(|count| count.load(SeqCst) > round % 8)
            });
            kill_process(daemon, Signal::KILL).unwrap();
        });
        for (writer, count) in counts.iter().enumerate() {
            acknowledged.extend((0..count.load(SeqCst)).map(|n| (round, writer, n)));
        }
        site.await_daemon_exit();
        // The dead mount stays, for `mount` to clear.
        if round % 2 == 0 {
            site.sh("shardfs fsck pool; shardfs mount pool mnt");
        } else {
            site.sh("shardfs mount pool mnt");
        }
        for &(round, writer, n) in &acknowledged {
            site.holds(&name(round, writer, n), contents(round, writer, n));
        }
    }
    site.finish();
}

#[test]
fn sync_and_the_passing_of_time_make_writes_durable() {
    let site = Site::mounted();
    for (n, wait) in ["shardfs sync mnt", "shardfs sync pool", "sync mnt"]
        .into_iter()
        .enumerate()
    {
        site.sh(&format!("echo {n} > mnt/f; {wait}"));
        site.kill();
        site.sh("shardfs mount pool mnt");
        site.holds("mnt/f", format!("{n}\n"));
    }
    let anchor = || fs::read(site.path("pool/anchor")).unwrap();
    let before = anchor();
    site.write("mnt/f", "unasked");
    eventually("the daemon commits by itself", || anchor() != before);
    site.kill();
    site.sh("shardfs sync pool; shardfs mount pool mnt");
    site.holds("mnt/f", "unasked");
    site.finish();
}

#[test]
fn sigterm_and_sigint_commit_and_unmount() {
    let site = Site::empty();
    site.sh("shardfs init pool d{0..5}");
    for (n, signal) in [Signal::TERM, Signal::INT, Signal::TERM].into_iter().enumerate() {
        let mut daemon = site
            .command("shardfs")
            .args(["mount", "--foreground", "pool", "mnt"])
            .spawn()
            .unwrap();
        eventually("it is mounted", || is_mounted(&site));
        let mut file = File::create(site.path("mnt/f")).unwrap();
        file.write_all(&noise(n as u64, MIB)).unwrap();
        // The last signal finds the mount busy.
        let busy = if n == 2 {
            Some(file)
        } else {
            drop(file);
            None
        };
        kill_process(Pid::from_child(&daemon), signal).unwrap();
        eventually("the daemon ends", || daemon.try_wait().unwrap().is_some());
        assert!(daemon.wait().unwrap().success() && !is_mounted(&site));
        drop(busy);
        site.sh("shardfs fsck pool; shardfs mount pool mnt");
        site.holds("mnt/f", noise(n as u64, MIB));
        site.finish();
    }
}

#[test]
fn a_signal_leaves_a_stranger_at_the_mount_point_alone() {
    let site = Site::mounted();
    let held = File::create(site.path("mnt/f")).unwrap();
    site.sh("umount -l mnt; mount -t tmpfs stranger mnt; touch mnt/theirs");
    site.signal("pool", Signal::TERM);
    eventually("the daemon ends", || site.daemon("pool").is_none());
    drop(held);
    site.sh("test -e mnt/theirs; shardfs fsck pool");
}

#[test]
fn after_a_plain_umount_the_next_command_waits_for_the_daemon() {
    let site = Site::mounted();
    site.write("data", noise(1, 16 * MIB));
    site.sh(
        "cp data mnt/a; umount mnt; shardfs mount pool mnt; cmp data mnt/a
        cp data mnt/b; umount mnt; shardfs fsck pool; shardfs mount pool mnt; cmp data mnt/b
        cp data mnt/c; umount mnt; shardfs snapshot create pool s; shardfs mount pool mnt; cmp data mnt/.snapshots/s/c",
    );
    site.finish();
}

#[test]
fn unmount_names_its_obstacle_and_clears_a_dead_mount() {
    let site = Site::mounted();
    site.refuses("shardfs unmount pool", "not a shardfs mount");
    site.refuses("exec 3> mnt/f; shardfs unmount mnt", "busy");
    site.signal("pool", Signal::KILL);
    site.await_daemon_exit();
    site.sh("shardfs status mnt; shardfs unmount mnt/; shardfs fsck pool");
    assert!(!is_mounted(&site));
}

#[test]
fn a_disk_can_be_unmounted_as_soon_as_the_pool_is() {
    Site::empty().sh("mkdir disk; mount -t tmpfs none disk; shardfs init pool disk/{a,b,c}
        for n in $(seq 10); do
            shardfs mount pool mnt; echo $n > mnt/f; shardfs unmount mnt
            mount -o remount,ro disk; mount -o remount,rw disk
        done
        umount disk");
}

#[test]
fn unmount_returns_while_a_bind_mount_keeps_the_pool_in_use() {
    let site = Site::mounted();
    site.sh("mkdir bound; mount --bind mnt bound; echo kept > mnt/f; timeout 60 shardfs unmount mnt")
        .says("elsewhere");
    site.sh("echo more >> bound/f; shardfs unmount bound; shardfs mount pool mnt");
    site.holds("mnt/f", "kept\nmore\n");
    site.finish();
}

#[test]
fn a_second_writer_is_refused_by_name() {
    let site = Site::mounted();
    let owner = format!("process {}", site.daemon("pool").unwrap().as_raw_nonzero());
    site.sh("mkdir other pool2; cp pool/pool.toml pool/key pool2; echo kept > mnt/f");
    site.refuses("shardfs mount pool other", &owner);
    site.refuses("shardfs mount pool mnt", "already mounted");
    site.refuses("shardfs mount pool2 other", &owner);
    site.refuses("shardfs snapshot create pool2 s", &owner);
    site.try_sh("shardfs fsck pool").exits(8).says(&owner).says("scrub");
    site.try_sh("shardfs fsck mnt").exits(8).says("scrub");
    site.try_sh("shardfs fsck pool2 --repair").exits(8).says(&owner);
    site.finish();
    site.sh("shardfs mount pool2 other; grep kept other/f; shardfs unmount other; shardfs fsck pool");
}

#[test]
fn a_read_only_mount_writes_nothing_and_needs_no_index() {
    let site = Site::mounted();
    site.sh("echo kept > mnt/f; shardfs snapshot create mnt s; shardfs clone create mnt s c");
    site.kill();
    site.sh("rm -r pool/index");
    let before = site.shard_state();
    for flag in ["--read-only", "-o ro"] {
        site.sh(&format!(
            "shardfs mount pool mnt {flag}; grep kept mnt/{{,.snapshots/s/,.clones/c/}}f"
        ));
        fails_with(fs::write(site.path("mnt/f"), ""), Errno::ROFS);
        fails_with(fs::create_dir(site.path("mnt/.snapshots/t")), Errno::ROFS);
        for command in [
            "snapshot create mnt t",
            "snapshot delete mnt s",
            "snapshot rollback mnt s",
            "gc mnt",
        ] {
            site.refuses(&format!("shardfs {command}"), "read-only");
        }
        site.sh("shardfs status mnt; shardfs snapshot list mnt; shardfs sync mnt; shardfs unmount mnt");
    }
    site.sh("shardfs status pool; shardfs snapshot list pool; shardfs snapshot diff pool s; test ! -e pool/index");
    assert_eq!(site.shard_state(), before);
}

#[test]
fn remount_switches_between_read_only_and_writable() {
    let site = Site::with("", "-o noexec");
    site.sh("echo kept > mnt/f; shardfs mount pool mnt -o remount,ro");
    fails_with(fs::write(site.path("mnt/f"), ""), Errno::ROFS);
    site.sh("shardfs mount pool mnt -o remount,rw; touch mnt/g; findmnt -no OPTIONS mnt")
        .says("nosuid,nodev,noexec");
    site.sh("shardfs mount pool mnt -o remount,ro");
    site.kill();
    site.refuses("shardfs mount pool mnt -o remount,rw", "not a shardfs mount");
    site.sh("shardfs mount pool mnt --read-only; test -e mnt/g");
    site.refuses("shardfs mount pool mnt -o remount,rw", "read-only");
    site.finish();
}

#[test]
fn an_idle_mount_writes_nothing_even_when_it_is_read() {
    let site = Site::mounted();
    site.write("mnt/f", noise(1, MIB));
    site.sh("shardfs gc mnt");
    site.remount();
    let mut before = String::new();
    eventually("the mount has settled", || {
        std::thread::sleep(Duration::from_millis(500));
        let now = site.shard_state();
        let is_unchanged = now == before;
        before = now;
        is_unchanged
    });
    site.sh("cat mnt/f > /dev/null; ls -lR mnt; df mnt; sync mnt/f; shardfs status mnt; shardfs sync mnt; sleep 6");
    assert_eq!(site.shard_state(), before);
    site.finish();
}
