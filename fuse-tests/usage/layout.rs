//! `defrag` and `--cache-dir` as people use them. The simulator counts what they save.

use crate::rig::{MIB, Rig};

/// Defines `scatter FILE`, which makes a file of 8 MiB whose MiBs lie in the reverse order.
const SCATTER: &str = "test -e bytes || head -c 8M /dev/urandom > bytes
    scatter() { for n in 7 6 5 4 3 2 1 0; do dd if=bytes of=\"$1\" bs=1M skip=$n seek=$n count=1 conv=notrunc,fsync status=none; done; }";

#[track_caller]
fn moved_bytes(rig: &Rig, script: &str) -> usize {
    let report = rig.sh(&format!("{script} --json")).json();
    let read_bytes = report["read_bytes"].as_u64().unwrap();
    assert!(report["written_bytes"].as_u64().unwrap() >= read_bytes * 3 / 2);
    read_bytes as usize
}

#[test]
fn defrag_takes_a_path_however_it_is_given() {
    let rig = Rig::mounted(3, "");
    rig.sh(&format!(
        "{SCATTER}; shardfs snapshot create mnt empty; shardfs clone create mnt empty c; mkdir -p mnt/dir/sub
        for file in a b dir/c dir/sub/d e f .clones/c/g .clones/c/h; do scatter mnt/$file; done
        stat -c '%i %y %z' mnt/a > before"
    ));
    for (script, files) in [
        ("shardfs defrag mnt $PWD/mnt/a", 1),
        ("shardfs defrag mnt mnt/a", 0),
        ("shardfs defrag pool /b", 1),
        ("cd mnt/dir; shardfs defrag .. .", 2),
        ("shardfs defrag mnt .clones/c/g --rate 100M", 1),
        ("shardfs unmount mnt; shardfs defrag pool e", 1),
        ("shardfs defrag pool", 2),
        ("shardfs mount pool mnt; shardfs defrag mnt", 0),
    ] {
        assert_eq!(moved_bytes(&rig, script), files * 8 * MIB, "{script}");
    }
    rig.try_sh("shardfs defrag mnt $PWD/mnt/nothing")
        .exits(1)
        .says("there is no /nothing");
    rig.try_sh("shardfs defrag mnt .snapshots/no/a")
        .exits(1)
        .says("no snapshot");
    rig.try_sh("shardfs defrag mnt --rate 0").exits(2);
    rig.sh(
        "for file in a b dir/c dir/sub/d e f .clones/c/g .clones/c/h; do cmp bytes mnt/$file; done
        stat -c '%i %y %z' mnt/a | diff before -",
    );
    rig.finish();
}

#[test]
fn defrag_keeps_everything_shared_though_it_is_killed() {
    let rig = Rig::mounted(3, "");
    rig.sh(&format!(
        "{SCATTER}; for n in 1 2 3 4 5 6; do scatter mnt/$n; done; cp mnt/1 mnt/copy
        shardfs snapshot create mnt s; shardfs clone create mnt s c; shardfs gc mnt"
    ));
    let stored_bytes = || -> usize { rig.sh("cat d?/segments/*/* | wc -c").stdout.trim().parse().unwrap() };
    let before = stored_bytes();
    rig.sh("shardfs defrag mnt --rate 30M > /dev/null 2>&1 & sleep 1.2");
    rig.kill();
    rig.sh("shardfs mount pool mnt; shardfs defrag mnt; shardfs gc mnt
        for file in mnt/{,.snapshots/s/,.clones/c/}{1,6,copy}; do cmp bytes $file; done
        test -z \"$(shardfs snapshot diff mnt s)\"");
    assert_eq!(moved_bytes(&rig, "shardfs defrag mnt"), 0);
    assert!(stored_bytes() <= before + before / 50);
    rig.finish();
}

#[test]
fn a_cache_directory_serves_a_walk_and_may_be_lost_or_full() {
    let rig = Rig::mounted(3, "--encrypt");
    rig.sh("shardfs unmount mnt; shardfs mount pool mnt --cache-dir fast:16M
        for n in $(seq 2000); do echo $n > mnt/secret-name-$n; done; ls -l mnt > listing; shardfs unmount mnt
        test -z \"$(grep -rl secret-name fast)\"; test $(cat fast/* | wc -c) -le $((16 << 20))");
    // With the segments emptied under the mount, only the cache can answer.
    rig.sh(
        "shardfs mount pool mnt -o ro,cache_dir=fast:16M; mkdir saved; cp -a d? saved; truncate -s 0 d?/segments/*/*
        ls -l mnt | diff listing -; shardfs unmount mnt; rm -r d?; mv saved/* .",
    );
    rig.sh(
        "shardfs mount pool mnt --cache-dir fast:16M; shred -n 1 fast/*; ls -l mnt | diff listing -
        rm -r fast; touch mnt/new; rm mnt/new; shardfs unmount mnt",
    );
    rig.sh(
        "mkdir fast; mount -t tmpfs -o size=16k none fast; shardfs mount pool mnt --cache-dir fast
        ls -l mnt | diff listing -; shardfs unmount mnt; umount -l fast",
    );
    rig.try_sh("shardfs mount pool mnt --cache-dir listing/below")
        .exits(0)
        .says("going on without the cache");
    rig.try_sh("shardfs mount pool mnt --cache-dir fast:1K")
        .exits(2)
        .says("at least 1M");
    rig.try_sh("shardfs mount pool mnt --cache-dir fast:5X").exits(2);
    rig.finish();
}
