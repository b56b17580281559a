//! Pools opened after two faults at once. What is newer or unknown is never overwritten, and what can
//! still be read is never locked away.

use super::pieces::flip;
use crate::rig::{MIB, Rig, eventually};

/// Makes disks of equal size, so that segments are small and spread over all of them.
fn on_small_disks(disks: usize, mib: usize) -> Rig {
    let rig = Rig::empty();
    for index in 0..disks {
        rig.tmpfs(&format!("d{index}"), mib);
    }
    rig.sh("shardfs init pool d? --data 2 --parity 1 && shardfs mount pool mnt");
    rig
}

#[test]
fn a_disk_put_back_from_before_a_removal_is_caught_up_in_full() {
    let rig = on_small_disks(4, 32);
    rig.fill(4 * MIB);
    rig.sh("shardfs unmount mnt && cp -a d0 copy && shardfs shard remove pool d3");
    let old = rig.segment_names("copy");
    let new = rig.segment_names("d0");
    assert!(
        new.iter().any(|name| !old.contains(name) && Some(name) < old.last()),
        "no old pieces moved to d0"
    );

    rig.sh("rm -r d0/* && cp -a copy/. d0 && shardfs mount pool mnt");
    rig.await_health();
    rig.expect_state("healthy", 1);
    rig.sh("shardfs unmount mnt && rm -r d1/*");
    rig.compare();
}

#[test]
fn a_bad_head_does_not_let_a_stale_mirror_win() {
    let rig = Rig::filled(2, "", 1000);
    rig.unplug("d1");
    rig.sh("shardfs mount pool mnt");
    rig.store("newer", MIB);
    rig.sh("shardfs unmount mnt");
    rig.plug_in("d1");
    flip(&rig.path("d0/head"), 40);

    let before = rig.fingerprint("d0 d1");
    rig.try_sh("shardfs import pool2 d0 d1 --key-file pool/key && shardfs mount pool2 mnt")
        .exits(1)
        .says("head");
    assert_eq!(rig.fingerprint("d0 d1"), before);
}

#[test]
fn a_fork_is_refused_after_more_openings_than_a_head_lists() {
    let rig = Rig::empty();
    // Flushes cost nothing in memory, and there are thousands.
    rig.tmpfs("pool", 64);
    rig.tmpfs("disks", 256);
    rig.sh("shardfs init pool disks/d0 disks/d1");
    rig.unplug("disks/d1");
    rig.sh("shardfs mount pool mnt");
    rig.store("only-here", MIB);
    rig.sh("shardfs unmount mnt");
    rig.plug_in("disks/d1");
    rig.unplug("disks/d0");
    rig.sh("shardfs mount pool mnt --accept-rollback && echo other > mnt/side && shardfs unmount mnt");
    rig.sh("for n in {1..135}; do shardfs snapshot create pool s$n; done");
    rig.plug_in("disks/d0");

    let before = rig.fingerprint("disks");
    rig.try_sh("shardfs mount pool mnt").exits(1).says("forked");
    assert_eq!(rig.fingerprint("disks"), before);
}

#[test]
fn a_commit_passed_over_while_a_shard_is_away_is_reported_and_kept() {
    let rig = Rig::mounted(3, "");
    rig.want("old", 1);
    rig.want("new", MIB);
    rig.sh("cp want/old mnt && shardfs sync mnt && dd if=want/new of=mnt/new bs=1M conv=fsync");
    rig.kill();
    rig.rot_largest_file("d1");

    // With these two shards the commit looks torn, and a pool must open after a power cut.
    rig.unplug("d0");
    rig.sh("shardfs mount pool mnt && cmp want/old mnt/old && test ! -e mnt/new && shardfs unmount mnt");
    rig.plug_in("d0");
    std::fs::write(
        rig.path("hook"),
        "#!/bin/sh\necho \"$SHARDFS_NOTICES\" >> \"$SHARDFS_POOL/heard\"\n",
    )
    .unwrap();
    rig.sh(r#"chmod +x hook && echo 'hook = "../hook"' >> pool/pool.toml && shardfs mount pool mnt"#);
    eventually("the hook hears of it", || {
        rig.try_sh("grep 'proved to be whole' pool/heard").code == 0
    });
    rig.try_sh("shardfs status mnt").says("notices:").says("--passed-over");
    let status = rig.status();
    let notices = status["notices"].as_array().cloned().unwrap_or_default();
    assert!(
        notices.iter().any(|notice| notice.as_str().unwrap().contains("commit")),
        "no notice in {status:#}"
    );
    rig.sh("shardfs gc mnt && shardfs unmount mnt");
    rig.sh("shardfs extract out d0 d1 d2 --key-file pool/key --passed-over && diff -r want out");
}

#[test]
fn a_stale_disk_and_a_dead_one_leave_the_older_commit_within_reach() {
    let rig = Rig::filled(3, "", MIB);
    rig.sh("shardfs snapshot create pool s");
    rig.unplug("d0");
    rig.sh("shardfs mount pool mnt && echo lost > mnt/tiny && shardfs unmount mnt && rm -r d1/*");
    rig.plug_in("d0");

    let before = rig.fingerprint("d0 d1 d2");
    for command in ["mount pool mnt", "extract refused d0 d2 --key-file pool/key"] {
        let refusal = rig.try_sh(&format!("shardfs {command}")).exits(1);
        refusal.says("newest commit that can be read").says("--accept-rollback");
    }
    rig.sh("shardfs mount pool mnt --read-only --accept-rollback && diff -r want mnt && shardfs unmount mnt");
    rig.sh("shardfs extract out d0 d2 --key-file pool/key --accept-rollback && diff -r want out");
    assert_eq!(rig.fingerprint("d0 d1 d2"), before);

    rig.sh("shardfs mount pool mnt --accept-rollback && shardfs shard replace mnt d1 d1 --discard-lost");
    rig.sh("diff -r want mnt && diff -r want mnt/.snapshots/s");
    rig.await_health();
    rig.finish();
    rig.compare_without("d2");
}

/// Two of eight shards whose loss costs a segment of files, and none at either end of the log.
fn pair_to_lose(rig: &Rig) -> [String; 2] {
    let held: Vec<_> = (0..8).map(|index| rig.segment_names(&format!("d{index}"))).collect();
    let mut segments = held.concat();
    segments.sort();
    segments.dedup();
    let [first, .., before_last, last] = &segments[..] else {
        panic!("too few segments")
    };
    for a in 0..8 {
        for b in 0..a {
            let shared: Vec<_> = held[a].iter().filter(|name| held[b].contains(name)).collect();
            let spares_the_log = !held[a].contains(last) && !held[b].contains(last);
            if spares_the_log && !shared.is_empty() && !shared.contains(&first) && !shared.contains(&before_last) {
                return [format!("d{a}"), format!("d{b}")];
            }
        }
    }
    panic!("no two shards will do: {held:#?}");
}

#[test]
fn a_wide_pool_that_loses_more_than_its_parity_is_repaired_with_what_is_left() {
    let rig = on_small_disks(8, 32);
    for index in 0..48 {
        rig.want(&format!("f{index}"), 128 << 10);
    }
    rig.sh("cp want/* mnt && shardfs unmount mnt");
    let dead = pair_to_lose(&rig);
    rig.sh(&format!("rm -r {}/* {}/*", dead[0], dead[1]));
    rig.sh("shardfs mount pool mnt --read-only && mkdir lost");
    // cmp exits with 2 for a file that cannot be read, and with 1 for wrong bytes.
    rig.sh("for f in $(ls want); do cmp want/$f mnt/$f || { test $? = 2; mv want/$f lost; }; done");
    rig.sh("shardfs unmount mnt && ls lost/* want/*");

    rig.try_sh(&format!("shardfs shard replace pool {0} {0}", dead[0]))
        .exits(1)
        .says("--discard-lost");
    for shard in &dead {
        rig.sh(&format!("shardfs shard replace pool {shard} {shard} --discard-lost"));
    }
    rig.try_sh("shardfs fsck pool --repair --discard-lost").exits(1);
    rig.sh("shardfs fsck pool && shardfs mount pool mnt");
    rig.store("new", 1000);
    rig.sh("for f in $(ls want); do cmp want/$f mnt/$f; done");
    rig.expect_state("healthy", 1);
    rig.finish();
}
