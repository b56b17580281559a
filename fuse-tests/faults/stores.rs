//! Troubles with a store that pass: a pause, a blip, absent credentials, a refused request.
//! None takes a healthy shard out of service, and a shard in trouble costs few requests.

use std::sync::{Arc, RwLock, mpsc};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use super::moto::Bucket;
use super::proxy::Proxy;
use super::remote::{STEADY, rig};
use super::steps::Running;
use crate::rig::{MIB, Rig};

/// A mounted pool on `d0` and the shard `s`, which is behind the proxy.
fn mirrored(mount_flags: &str) -> (Rig, Proxy) {
    let rig = rig();
    let proxy = Proxy::new(STEADY[0].bucket());
    rig.sh(&format!(
        "shardfs init pool d0 {} && shardfs mount pool mnt {mount_flags}",
        proxy.shard("s")
    ));
    (rig, proxy)
}

fn start_storing(rig: &Rig, name: &str) -> Running {
    rig.want(name, MIB);
    let script = format!("exec dd if=want/{name} of=mnt/{name} bs=1M conv=fsync status=none");
    Running(rig.command("bash").args(["-c", &script]).spawn().unwrap())
}

#[track_caller]
fn expect_no_shard_has_failed(rig: &Rig) {
    let status = rig.status();
    let shards = status["shards"].as_array().unwrap();
    assert!(
        status["state"] == "healthy" && shards.iter().all(|shard| shard["errors"] == 0),
        "{status:#}"
    );
}

#[test]
fn a_pause_of_the_daemon_is_not_held_against_a_shard() {
    let (rig, proxy) = mirrored("--shard-timeout 2s");
    let gate = Arc::new(RwLock::new(()));
    let (arrive, arrival) = mpsc::channel();
    let closed = gate.write().unwrap();
    let wait = gate.clone();
    proxy.set_rule(move |line| {
        if line.starts_with("PUT") && line.contains(".part") {
            arrive.send(()).unwrap();
            // This holds the request back until the gate opens.
            let _open = wait.read();
        }
        None
    });
    let writer = start_storing(&rig, "file");
    arrival.recv_timeout(Duration::from_secs(60)).unwrap();
    rig.signal("pool", Signal::STOP);
    sleep(Duration::from_millis(2300));
    rig.signal("pool", Signal::CONT);
    // The daemon wakes to find the request unanswered, and has time to judge it.
    sleep(Duration::from_millis(300));
    drop(closed);
    assert_eq!(writer.exit_code(), Some(0));
    expect_no_shard_has_failed(&rig);
}

#[test]
fn a_store_that_refuses_connections_for_a_second_costs_no_write_and_no_shard() {
    let rig = rig();
    let mut proxy = Proxy::new(STEADY[0].bucket());
    let shards = ["s0", "s1", "s2"].map(|prefix| proxy.shard(prefix)).join(" ");
    rig.sh(&format!("shardfs init pool {shards} && shardfs mount pool mnt"));
    proxy.down();
    let writer = start_storing(&rig, "file");
    sleep(Duration::from_millis(1200));
    proxy.up();
    assert_eq!(writer.exit_code(), Some(0));
    expect_no_shard_has_failed(&rig);
    rig.sh("shardfs unmount mnt");
    rig.compare();
}

#[test]
fn a_slow_store_catches_up() {
    let rig = rig();
    let mut proxy = Proxy::new(STEADY[1].bucket());
    rig.sh(&format!("shardfs init pool d0 d1 {}", proxy.shard("s")));
    proxy.down();
    rig.sh("shardfs mount pool mnt --shard-timeout 1s");
    rig.store("missed", MIB);
    // Each request is in time, and a claim, which takes many, is not.
    proxy.set_rule(|_| {
        sleep(Duration::from_millis(200));
        None
    });
    proxy.up();
    rig.await_health();
    proxy.set_rule(|_| None);
    rig.sh("shardfs unmount mnt && rm -r d0");
    rig.compare();
}

#[test]
fn a_shard_without_credentials_is_missing_until_they_appear() {
    let rig = rig();
    let bucket = STEADY[1].bucket();
    rig.sh("umask 077 && printf 'aws_access_key_id = id\\naws_secret_access_key = secret\\n' > login");
    rig.sh(&format!(
        "shardfs init pool d0 d1 {}'&credentials='$PWD/login",
        bucket.shard("s")
    ));
    rig.sh("mv login login.away && shardfs mount pool mnt");
    rig.store("missed", MIB);
    assert_eq!(rig.shard("s")["state"], "missing");
    rig.try_sh("shardfs status mnt").exits(3).says("login: No such file");
    rig.sh("mv login.away login");
    rig.await_health();
    rig.sh("shardfs unmount mnt && rm -r d0");
    rig.compare();
}

/// A mounted pool whose shard `first` was typed without its endpoint, and what sets the right endpoint for a
/// command. All else is pointed at the proxy, which is down, so that nothing can fall back on AWS.
fn made_with_the_environment() -> (Rig, Proxy, String) {
    let mut rig = rig();
    let mut proxy = Proxy::new(STEADY[1].bucket());
    proxy.down();
    rig.set_env("AWS_ENDPOINT_URL", format!("http://{}", proxy.address));
    let with_endpoint = format!("AWS_ENDPOINT_URL=http://127.0.0.1:{}", proxy.bucket.port);
    rig.sh(&format!(
        "{with_endpoint} shardfs init pool d0 s3://{}/first",
        proxy.bucket.name
    ));
    rig.sh("shardfs mount pool mnt");
    (rig, proxy, with_endpoint)
}

#[test]
fn init_records_the_endpoint_that_it_used() {
    let (rig, proxy, _) = made_with_the_environment();
    let Bucket { name, port } = &proxy.bucket;
    rig.expect_state("healthy", 1);
    rig.sh(&format!(
        "grep -F 's3://{name}/first?endpoint=http://127.0.0.1:{port}' pool/pool.toml"
    ));
}

#[test]
fn a_new_shard_records_the_endpoint_of_the_command_that_named_it() {
    let (rig, proxy, with_endpoint) = made_with_the_environment();
    let Bucket { name, port } = &proxy.bucket;
    let [first, second, third] = ["first", "second", "third"].map(|prefix| format!("s3://{name}/{prefix}"));
    let endpoint = format!("?endpoint=http://127.0.0.1:{port}");
    rig.store("file", MIB);
    rig.sh(&format!("{with_endpoint} shardfs shard add mnt {second}"));
    rig.sh(&format!(
        "{with_endpoint} shardfs shard replace mnt '{first}{endpoint}' {third}"
    ));
    rig.sh(&format!(
        "grep -F '{second}{endpoint}' pool/pool.toml && grep -F '{third}{endpoint}' pool/pool.toml"
    ));
    rig.sh(&format!(
        "shardfs unmount mnt && {with_endpoint} shardfs shard remove pool {second} && rm -r d0"
    ));
    rig.compare();
}

#[test]
fn a_shard_that_was_recorded_without_its_endpoint_is_rebuilt_in_place() {
    let mut rig = rig();
    let bucket = STEADY[1].bucket();
    let shard = format!("s3://{}/s", bucket.name);
    rig.set_env("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", bucket.port));
    rig.sh(&format!(
        "shardfs init pool d0 {shard} && sed -i 's/?endpoint=[^\"]*//' pool/pool.toml"
    ));
    rig.sh("shardfs mount pool mnt");
    rig.store("file", MIB);
    rig.sh("shardfs unmount mnt");
    for key in bucket.keys() {
        bucket.delete(&key);
    }
    rig.sh(&format!("shardfs shard replace pool {shard} {shard}"));
    assert_eq!(
        rig.sh("grep s3:// pool/pool.toml").stdout.trim(),
        format!("\"{shard}\",")
    );
    rig.sh("rm -r d0");
    rig.compare();
}

#[test]
fn a_failed_get_of_the_head_is_not_damage() {
    let (rig, proxy) = mirrored("");
    rig.store("file", 8 * MIB);
    // After this, recovery has no reason to read the file.
    rig.sh("shardfs unmount mnt && shardfs mount pool mnt && shardfs unmount mnt");
    proxy.set_rule(|line| (line.starts_with("GET") && line.contains("/head ")).then_some("503 Slow Down"));
    proxy.take_traffic();
    rig.sh("shardfs mount pool mnt --shard-timeout 1s");
    proxy.set_rule(|_| None);
    rig.await_health();
    let traffic = proxy.take_traffic();
    assert!(
        traffic.reply_bytes < 2 * MIB,
        "the shard was downloaded again: {traffic:?}"
    );
}

#[test]
fn an_idle_pool_sends_few_requests_to_stores_in_trouble() {
    let rig = rig();
    let [refusing, emptied] = [0, 1].map(|index| Proxy::new(STEADY[index].bucket()));
    rig.sh(&format!(
        "shardfs init pool d0 d1 {} {} --parity 2",
        refusing.shard("s0"),
        emptied.shard("s1")
    ));
    rig.sh("shardfs mount pool mnt");
    refusing.set_rule(|line| line.starts_with("PUT").then_some("403 Forbidden"));
    for key in emptied.bucket.keys() {
        emptied.bucket.delete(&key);
    }
    rig.store("file", 100);
    rig.expect_state("degraded", 0);
    // The first tries may come close together. After them, 1,000 requests an hour is less than one in 3 s.
    sleep(Duration::from_secs(7));
    refusing.take_traffic();
    emptied.take_traffic();
    sleep(Duration::from_secs(3));
    assert_eq!(
        [refusing.take_traffic().requests, emptied.take_traffic().requests],
        [0, 0]
    );
}
