//! Shards in S3 stores: a store that dies, stalls or lies is one bad shard, every command works, two
//! hosts cannot write at once, and credentials stay out of sight.

use std::sync::LazyLock;

use rustix::process::Signal;

use super::moto::{Bucket, Server};
use super::steps::{Running, blamed};
use crate::rig::{MIB, Rig, eventually};

const KEY_ID: &str = "AKIATESTKEYID";
const SECRET: &str = "test-secret-access-key";

/// Servers that no test harms.
pub static STEADY: LazyLock<[Server; 2]> = LazyLock::new(|| [Server::start(), Server::start()]);

pub fn rig() -> Rig {
    let mut rig = Rig::empty();
    rig.set_env("AWS_ACCESS_KEY_ID", KEY_ID);
    rig.set_env("AWS_SECRET_ACCESS_KEY", SECRET);
    rig.set_env("NO_PROXY", "127.0.0.1");
    rig
}

/// The shards `s0`, `s1` and `s2`, one in each bucket, as arguments for a shell.
fn locations(buckets: &[Bucket; 3]) -> String {
    [0, 1, 2]
        .map(|index| buckets[index].shard(&format!("s{index}")))
        .join(" ")
}

/// A mounted 2+1 pool on the shards `s0`, `s1` and `s2`, of which the first is on `server`.
fn remote(server: &Server, mount_flags: &str) -> (Rig, [Bucket; 3]) {
    let rig = rig();
    let buckets = [server, &STEADY[0], &STEADY[1]].map(Server::bucket);
    let shards = locations(&buckets);
    rig.sh(&format!(
        "shardfs init pool {shards} --encrypt && shardfs mount pool mnt {mount_flags}"
    ));
    rig.fill(2 * MIB);
    (rig, buckets)
}

#[test]
fn a_store_that_is_killed_under_load_loses_nothing() {
    let server = Server::start();
    let (rig, buckets) = remote(&server, "--shard-timeout 3s");
    for index in 0..12 {
        rig.want(&format!("load{index}"), MIB);
    }
    let before = buckets[0].parts().len();
    let script = "for f in want/load*; do dd if=$f of=mnt/${f#*/} bs=1M conv=fsync status=none; done";
    let load = Running(rig.command("bash").args(["-ec", script]).spawn().unwrap());
    eventually("the load has begun", || buckets[0].parts().len() > before + 1);
    server.signal(Signal::KILL);
    assert_eq!(load.exit_code(), Some(0));
    rig.expect_state("degraded", 0);
    assert_eq!(rig.shard("s0")["state"], "missing");
    rig.sh("shardfs unmount mnt");
    rig.compare();
    rig.sh(&format!(
        "shardfs shard replace pool {} d0 && shardfs fsck pool",
        buckets[0].shard("s0")
    ));
}

#[test]
fn a_store_that_was_stopped_catches_up() {
    let server = Server::start();
    let (rig, buckets) = remote(&server, "--shard-timeout 8s");
    server.signal(Signal::STOP);
    for index in 0..3 {
        rig.store(&format!("missed{index}"), MIB);
    }
    rig.expect_state("degraded", 0);
    server.signal(Signal::CONT);
    rig.await_health();
    rig.finish();
    let survivors = format!("{} {}", buckets[0].shard("s0"), buckets[2].shard("s2"));
    rig.sh(&format!(
        "shardfs extract out {survivors} --key-file pool/key && diff -r want out"
    ));
}

#[test]
fn a_store_that_returns_altered_bytes_is_named_and_mended() {
    let (rig, buckets) = remote(&STEADY[0], "");
    rig.sh("shardfs unmount mnt");
    for (bucket, shard) in buckets.iter().zip(["s0", "s1"]) {
        for key in bucket.parts() {
            let mut bytes = bucket.get(&key);
            for byte in bytes.iter_mut().skip(200).step_by(50_000) {
                *byte ^= 1;
            }
            bucket.put(&key, &bytes);
        }
        rig.compare();
        assert_eq!(blamed(&rig.report("scrub pool", 1)), [shard]);
        rig.report("fsck pool", 0);
    }
}

#[test]
fn every_command_works_on_a_mixed_pool() {
    let rig = rig();
    let bucket = STEADY[0].bucket();
    let [s0, s1, s2, s3] = ["s0", "s1", "s2", "s3"].map(|prefix| bucket.shard(prefix));
    rig.sh(&format!("shardfs init pool d0 {s0} {s1} && shardfs mount pool mnt"))
        .says("not encrypted");
    rig.fill(3 * MIB);
    rig.sh("shardfs snapshot create mnt s && shardfs clone create mnt s c && rm mnt/big && shardfs history mnt/big");
    rig.sh("shardfs snapshot diff mnt s && shardfs snapshot rollback mnt s && shardfs clone delete mnt c");
    rig.sh(&format!(
        "shardfs shard add mnt {s2} && shardfs restripe mnt --parity 2 --codec clay"
    ));
    rig.sh("shardfs gc mnt && shardfs scrub mnt && shardfs unmount mnt");
    rig.sh(&format!(
        "rm -r d0 && shardfs shard replace pool d0 {s3} && shardfs shard add pool d1"
    ));
    rig.sh(&format!(
        "shardfs shard remove pool {s0} && shardfs snapshot delete pool s && shardfs fsck pool --repair"
    ));
    assert!(bucket.parts().iter().all(|key| !key.starts_with("s0/")));
    rig.expect_state("healthy", 2);
    rig.sh(&format!(
        "mv pool/key key && rm -r pool && shardfs import pool {s3} {s2} --key-file key"
    ));
    rig.compare();
}

#[test]
fn gc_merges_the_objects_that_fsyncs_leave() {
    let (rig, buckets) = remote(&STEADY[1], "");
    for index in 0..15 {
        rig.store(&format!("f{index}"), 30_000);
    }
    assert!(buckets[0].parts().len() >= 15);
    rig.sh("shardfs gc mnt");
    assert!(buckets[0].parts().len() <= 5, "{:#?}", buckets[0].parts());
    rig.finish();
    rig.compare();
}

#[test]
fn a_second_host_is_refused_and_fences_the_first_if_it_takes_over() {
    let (rig, buckets) = remote(&STEADY[0], "");
    let shards = locations(&buckets);
    rig.sh(&format!(
        "mkdir mnt2 && shardfs import pool2 {shards} --key-file pool/key"
    ));
    rig.try_sh("shardfs mount pool2 mnt2").exits(1).says("in use");
    // Under another host name, the second writer cannot tell whether the first is alive.
    let elsewhere = "unshare --uts sh -ec 'echo elsewhere > /proc/sys/kernel/hostname; shardfs mount pool2 mnt2'";
    rig.try_sh(elsewhere).exits(1).says("SHARDFS_TAKE_OVER");
    rig.sh(&format!(
        "SHARDFS_TAKE_OVER=1 {elsewhere} && echo second | tee want/writer > mnt2/writer && shardfs sync mnt2"
    ));
    rig.try_sh("echo first | dd of=mnt/writer conv=fsync").exits(1);
    rig.try_sh("shardfs unmount mnt");
    rig.sh("shardfs unmount mnt2 && shardfs fsck pool2 && shardfs mount pool2 mnt2 && diff -r want mnt2");
}

#[test]
fn a_crashed_writer_on_this_host_needs_no_take_over() {
    let (rig, _buckets) = remote(&STEADY[1], "");
    rig.store("acknowledged", MIB);
    rig.sh("head -c 20M /dev/urandom > mnt/doomed");
    rig.kill();
    rig.sh("shardfs mount pool mnt && rm -f mnt/doomed && diff -r want mnt");
    rig.finish();
}

#[test]
fn credentials_are_required_and_never_shown() {
    let mut rig = rig();
    let bucket = STEADY[1].bucket();
    rig.set_env("RUST_LOG", "shardfs=trace");
    let plain = bucket.shard("s0");
    let bare = "env -u AWS_ACCESS_KEY_ID -u AWS_SECRET_ACCESS_KEY";
    rig.try_sh(&format!("{bare} shardfs init pool d0 {plain}"))
        .exits(1)
        .says("AWS_ACCESS_KEY_ID");
    assert!(bucket.keys().is_empty() && !rig.path("pool").exists());

    let from_file = format!("{}'&credentials='$PWD/login", bucket.shard("s1"));
    rig.sh(&format!(
        "printf 'aws_access_key_id = {KEY_ID}\\naws_secret_access_key = {SECRET}\\n' > login && chmod 644 login"
    ));
    rig.try_sh(&format!("{bare} shardfs init pool d0 {from_file}"))
        .exits(1)
        .says("600");
    rig.sh(&format!(
        "chmod 600 login && {bare} shardfs init pool d0 {from_file} --encrypt 2> init.log"
    ));
    rig.try_sh("grep 'not encrypted' init.log").exits(1);
    rig.try_sh(&format!("{bare} shardfs shard add pool {plain}"))
        .exits(1)
        .says("AWS_ACCESS_KEY_ID");
    rig.sh(&format!("shardfs shard add pool {plain} 2> add.log"));
    rig.try_sh(&format!("{bare} shardfs status pool"))
        .exits(3)
        .says("AWS_ACCESS_KEY_ID");

    let daemon = rig
        .command("bash")
        .args(["-c", "exec shardfs mount pool mnt --foreground 2> mount.log"])
        .spawn();
    let daemon = Running(daemon.unwrap());
    eventually("the pool is mounted", || rig.try_sh("mountpoint -q mnt").code == 0);
    rig.fill(MIB);
    rig.sh(
        "for style in '' --json --prometheus; do shardfs status mnt $style; done > status.log && shardfs unmount mnt",
    );
    assert_eq!(daemon.exit_code(), Some(0));
    rig.sh("grep -q 'S3 requests' mount.log");
    for key in bucket.keys() {
        std::fs::write(rig.path(key.replace('/', "-") + ".log"), bucket.get(&key)).unwrap();
    }
    rig.try_sh(&format!("grep -rl -e {KEY_ID} -e {SECRET} pool d0 *.log"))
        .exits(1);
}

#[test]
fn an_encrypted_pool_in_a_bucket_is_an_off_site_backup() {
    let rig = rig();
    let bucket = STEADY[0].bucket();
    let shards = ["s0", "s1"].map(|prefix| bucket.shard(prefix)).join(" ");
    rig.sh(&format!(
        "echo far > far; echo near > near; shardfs init offsite {shards} --encrypt --passphrase-file far
        shardfs init pool d{{0..2}} --encrypt --passphrase-file near; shardfs mount pool mnt --passphrase-file near
        head -c 3M /dev/urandom > data; cp data mnt/a-telling-name; mkdir mnt/.snapshots/one
        shardfs replicate mnt offsite --passphrase-file far
        echo later > mnt/later; mkdir mnt/.snapshots/two; shardfs unmount mnt
        shardfs replicate pool offsite --passphrase-file near --dest-passphrase-file far --verify
        rm -r pool d? offsite; shardfs import offsite {shards} --passphrase-file far
        shardfs init pool d0 d1; shardfs replicate offsite pool --passphrase-file far; shardfs mount pool mnt
        cmp data mnt/.snapshots/one/a-telling-name; grep later mnt/later"
    ));
    for key in bucket.keys() {
        assert!(!bucket.get(&key).windows(7).any(|bytes| bytes == b"telling"), "{key}");
    }
    rig.finish();
}
