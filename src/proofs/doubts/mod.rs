//! What the pool does when the evidence runs out: it refuses or waits, keeps the files, and goes on only
//! when the shards answer or a person says so.

mod commits;
mod heads;
mod repairs;

use fastrand::Rng;

use super::rig::{Rig, Setup, noise, remove_shard, replace_shard};
use crate::admin::job::Job;
use crate::admin::open::options::OpenOptions;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::admin::status::PoolState;
use crate::backend::Claim;
use crate::backend::sim::{Fault, Medium, Mishap, Trap};
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::fs::records::{Family, Maker};
use crate::shards::evidence::Consent;
use crate::shards::head::HEAD_FILE;
use crate::shards::probe::Urge;

fn content(name: &str) -> Vec<u8> {
    noise(
        name.bytes().map(u64::from).sum(),
        if name == "large" { 600_000 } else { 40_000 },
    )
}

#[track_caller]
fn store(pool: &Pool, name: &str) {
    pool.put(name, &content(name)).unwrap();
    pool.fs().sync().unwrap();
}

fn holds(pool: &Pool, name: &str) -> bool {
    pool.get(name).is_ok_and(|bytes| bytes == content(name))
}

fn segment_files(rig: &Rig) -> Vec<Vec<String>> {
    rig.rack.media().iter().map(Medium::segment_names).collect()
}

fn newest_file(rig: &Rig, disk: usize) -> String {
    rig.rack.disk(disk).medium.segment_names().pop().unwrap()
}

fn notices(pool: &Pool) -> String {
    pool.known_status().notices.join("\n")
}

fn discard_lost(pool: &Pool) -> Result<()> {
    pool.check(
        Depth::FsckAndDiscard(Consent::from_flag(true).unwrap()),
        &Job::unwatched(),
    )?;
    Ok(())
}

fn replace(rig: &Rig, old: usize, new: usize) -> Request {
    replace_shard(rig.shard(old), rig.shard(new))
}

fn replace_discarding_lost(rig: &Rig, old: usize, new: usize) -> Request {
    Request::ReplaceShard {
        old: rig.shard(old),
        new: rig.shard(new),
        rate: None,
        discard_lost: true,
    }
}

fn read_passed_over(rig: &Rig) -> Result<Pool> {
    rig.open_with(&OpenOptions {
        passed_over: Some(None),
        ..rig.options(Claim::Read)
    })
}

#[track_caller]
fn refusal(rig: &Rig, claim: Claim) -> String {
    let before = rig.rack.media();
    let Err(error) = rig.try_open(claim) else {
        panic!("the pool opened")
    };
    for (then, now) in before.iter().zip(rig.rack.media()) {
        assert!(then.bytes(HEAD_FILE) == now.bytes(HEAD_FILE) && then.used_bytes() == now.used_bytes());
    }
    error.to_string()
}
