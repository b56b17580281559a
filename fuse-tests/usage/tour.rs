//! The README's short tour at full size: real files, a snapshot, and then the loss of the index and
//! damage to two shards.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use serde_json::json;

use super::Site;
use crate::rig::{MIB, noise};

#[test]
fn files_and_a_snapshot_outlive_the_index_and_two_shards() {
    let site = Site::mounted();
    let mut big = File::create(site.path("mnt/big")).unwrap();
    for n in 0..1024 {
        big.write_all(&noise(n, MIB)).unwrap();
    }
    site.sh("cp -a /usr/include mnt/; shardfs snapshot create mnt before
        echo changed > mnt/include/stdio.h; rm mnt/include/errno.h; echo new > mnt/include/added.h");
    big.write_all_at(&noise(5000, MIB), 700 * MIB as u64).unwrap();
    drop(big);
    let headers: usize = site
        .sh("find /usr/include -type f -printf '%s\\n'")
        .stdout
        .lines()
        .map(|size| size.parse::<usize>().unwrap())
        .sum();
    site.sh("shardfs unmount mnt");
    let ratio = site.shard_bytes() as f64 / (headers + 1025 * MIB) as f64;
    println!("the shards hold {ratio:.3} times the data");
    assert!(ratio <= 1.6);

    site.sh("rm -r pool/index; find d1 -mindepth 1 -delete
        for file in $(find d4 -type f -size +4M); do
            for at in 1 2 3; do printf 'not what was written' | dd of=$file bs=1M seek=$at conv=notrunc status=none; done
        done");
    let report = site.try_sh("shardfs fsck pool --json").exits(4).json();
    for (kind, shard) in [("missing", "d1"), ("bitrot", "d4")] {
        let names =
            |problem: &serde_json::Value| problem["kind"] == kind && problem["shard"] == json!(site.path(shard));
        assert!(report["problems"].as_array().unwrap().iter().any(names), "{report:#}");
    }
    assert_eq!(report["lost_files"], json!([]));

    site.sh("shardfs mount pool mnt").says("degraded");
    site.sh("diff -r --no-dereference /usr/include mnt/.snapshots/before/include
        diff -r --no-dereference -x stdio.h -x errno.h -x added.h /usr/include mnt/include
        test ! -e mnt/include/errno.h");
    site.holds("mnt/include/stdio.h", "changed\n");
    site.holds("mnt/include/added.h", "new\n");
    let [live, old] = ["mnt/big", "mnt/.snapshots/before/big"].map(|name| File::open(site.path(name)).unwrap());
    let mut read = vec![0; MIB];
    for n in 0..1024 {
        for (file, seed) in [(&old, n), (&live, if n == 700 { 5000 } else { n })] {
            file.read_exact_at(&mut read, n * MIB as u64).unwrap();
            assert!(read == noise(seed, MIB), "MiB {n} differs");
        }
    }
    drop(live);
    drop(old);
    site.sh("shardfs unmount mnt");
}
