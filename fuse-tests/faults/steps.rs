//! The steps that the fault tests share. A rig's `want` directory holds what its pool should hold,
//! and mounts are touched only by commands, which have a deadline.

use std::collections::BTreeSet;
use std::fs;
use std::process::{Child, Stdio};

use serde_json::Value;

use super::pieces::flip;
use crate::rig::{BINARY, Rig, eventually, noise};

/// A command in the background, which is killed when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        // The command may have ended already, and its exit code is of no interest here.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Running {
    pub fn exit_code(mut self) -> Option<i32> {
        eventually("the command ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a number"))
}

fn last_name(location: &Value) -> &str {
    location.as_str().map_or("", |location| {
        location.split('?').next().unwrap().rsplit('/').next().unwrap()
    })
}

/// The distinct problems of a report, each as `kind shard`.
pub fn problems(report: &Value) -> Vec<String> {
    let line = |problem: &Value| format!("{} {}", problem["kind"].as_str().unwrap(), last_name(&problem["shard"]));
    let lines: BTreeSet<_> = report["problems"].as_array().unwrap().iter().map(line).collect();
    lines.iter().map(|line| line.trim().into()).collect()
}

/// The shards that a report names.
pub fn blamed(report: &Value) -> Vec<&str> {
    let names = report["problems"]
        .as_array()
        .unwrap()
        .iter()
        .map(|problem| last_name(&problem["shard"]));
    names.collect::<BTreeSet<_>>().into_iter().collect()
}

impl Rig {
    /// An unmounted pool on `d0`, `d1` and so on, which holds a file of `bytes` and a few small ones.
    pub fn filled(shards: usize, flags: &str, bytes: usize) -> Self {
        let rig = Self::mounted(shards, flags);
        rig.fill(bytes);
        rig.sh("shardfs unmount mnt");
        rig
    }

    pub fn fill(&self, bytes: usize) {
        self.want("big", bytes);
        self.want("docs/small", 20_000);
        self.want("docs/tiny", 40);
        self.sh("cp -r want/. mnt && shardfs sync mnt");
    }

    /// Makes a file in `want`, with bytes that depend on its name.
    pub fn want(&self, name: &str, bytes: usize) {
        let path = self.path("want").join(name);
        let seed = name
            .bytes()
            .fold(0u64, |seed, byte| seed.wrapping_mul(131).wrapping_add(byte.into()));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, noise(seed, bytes)).unwrap();
    }

    /// Adds a file to `want` and to the mount, with fsync.
    #[track_caller]
    pub fn store(&self, name: &str, bytes: usize) {
        self.want(name, bytes);
        self.sh(&format!("dd if=want/{name} of=mnt/{name} bs=1M conv=fsync status=none"));
    }

    /// Compares the unmounted pool with `want`, and writes nothing.
    #[track_caller]
    pub fn compare(&self) {
        self.sh("shardfs mount pool mnt --read-only && diff -r want mnt && shardfs unmount mnt");
    }

    /// Compares the unmounted pool with `want` while some shards are away.
    #[track_caller]
    pub fn compare_without(&self, shards: &str) {
        self.sh(&format!("for d in {shards}; do mv $d $d.away; done"));
        self.compare();
        self.sh(&format!("for d in {shards}; do mv $d.away $d; done"));
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = self.try_sh("shardfs status pool --json");
        let status = outcome.json();
        outcome.exits(match status["state"].as_str().unwrap() {
            "healthy" => 0,
            "degraded" => 3,
            _ => 4,
        });
        status
    }

    #[track_caller]
    pub fn expect_state(&self, state: &str, can_lose: u64) {
        let status = self.status();
        assert!(status["state"] == state && status["can_lose"] == can_lose, "{status:#}");
    }

    /// What `status` says of the shard whose location ends in `name`, or null.
    #[track_caller]
    pub fn shard(&self, name: &str) -> Value {
        let status = self.status();
        let found = status["shards"]
            .as_array()
            .unwrap()
            .iter()
            .find(|shard| last_name(&shard["location"]) == name);
        found.cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn await_health(&self) {
        eventually("the pool is healthy", || self.status()["state"] == "healthy");
    }

    /// Runs a shardfs command that must exit with `code`, and returns its JSON.
    #[track_caller]
    pub fn report(&self, arguments: &str, code: i32) -> Value {
        self.try_sh(&format!("shardfs {arguments} --json")).exits(code).json()
    }

    /// The names, times and contents of everything below some directories.
    #[track_caller]
    pub fn fingerprint(&self, dirs: &str) -> String {
        self.sh(&format!(
            "find {dirs} -printf '%p %T@\\n' -type f -exec cksum {{}} + | sort"
        ))
        .stdout
    }

    /// The bytes in the segment files of some shards.
    #[track_caller]
    pub fn stored_bytes(&self, shards: &str) -> u64 {
        let sizes = self.sh(&format!(
            "find {shards} -ignore_readdir_race -path '*/segments/*' -type f -printf '%s\\n'"
        ));
        sizes.stdout.lines().map(|size| size.parse::<u64>().unwrap()).sum()
    }

    /// Starts shardfs with arguments that hold no spaces.
    pub fn start(&self, arguments: &str) -> Running {
        Running(
            self.command(BINARY)
                .args(arguments.split(' '))
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    /// Waits until the daemon's job named `task` has done `bytes`.
    #[track_caller]
    pub fn await_progress(&self, task: &str, bytes: usize) {
        let far =
            |job: &Value| job["task"].as_str().unwrap().starts_with(task) && number(&job["done_bytes"]) >= bytes as u64;
        eventually(&format!("the {task} is under way"), || {
            self.status()["running"].as_array().unwrap().iter().any(far)
        });
    }

    /// Makes `name` a disk of its own.
    #[track_caller]
    pub fn tmpfs(&self, name: &str, mib: usize) {
        self.sh(&format!(
            "mkdir -p {name} && mount -t tmpfs -o size={mib}m shardfs-test {name}"
        ));
    }

    /// Leaves a bare mount point where a shard was. The shard waits in `SHARD.away`.
    #[track_caller]
    pub fn unplug(&self, shard: &str) {
        self.sh(&format!("mv {shard} {shard}.away && mkdir {shard}"));
    }

    /// Undoes `unplug`, and fails if anything was written to the mount point.
    #[track_caller]
    pub fn plug_in(&self, shard: &str) {
        self.sh(&format!("mv -T {shard}.away {shard}"));
    }

    /// The names of a shard's segment files, oldest first.
    #[track_caller]
    pub fn segment_names(&self, shard: &str) -> Vec<String> {
        self.segment_files(shard)
            .iter()
            .map(|file| file.file_name().unwrap().to_str().unwrap().into())
            .collect()
    }

    /// Flips a bit in the middle of a shard's largest segment file.
    #[track_caller]
    pub fn rot_largest_file(&self, shard: &str) {
        let file = self.largest_segment_file(shard);
        flip(&file, file.metadata().unwrap().len() / 2);
    }
}
