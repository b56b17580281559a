//! Runs a test once for each of its seeds, on all cores. A failure prints the command that replays it.
//! `SHARDFS_SEED` picks one seed, and `SHARDFS_SOAK=1` asks for the long run. `SHARDFS_KEEP_GOING=1` goes on
//! after a failure, to show every seed that fails.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::{env, thread};

use crate::fs::items::FAKE_SECONDS;

pub fn soaking() -> bool {
    env::var("SHARDFS_SOAK").is_ok_and(|value| value == "1")
}

pub fn chosen() -> Option<u64> {
    number_from_env("SHARDFS_SEED")
}

/// The number in an environment variable, if that is set.
pub fn number_from_env(name: &str) -> Option<u64> {
    let Ok(text) = env::var(name) else { return None };
    Some(
        text.parse()
            .unwrap_or_else(|error| panic!("{name} must be a number: {error}")),
    )
}

fn start_logging() {
    // This fails only if another test of the process has started the logger already.
    let _ = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"))
        .is_test(true)
        .try_init();
}

/// Calls `body` with the seeds from 0 up, for as long as `wanted` says so.
pub fn for_each(wanted: impl Fn(u64) -> bool + Sync, body: impl Fn(u64) + Sync) {
    let test = thread::current().name().unwrap_or("proofs").to_owned();
    start_logging();
    let next = AtomicU64::new(0);
    let failed = AtomicBool::new(false);
    let attempt = |seed: u64| {
        FAKE_SECONDS.set(Some(1_700_000_000));
        if catch_unwind(AssertUnwindSafe(|| body(seed))).is_err() {
            let soak = if soaking() { "SHARDFS_SOAK=1 " } else { "" };
            eprintln!("seed {seed} failed; to replay it: {soak}SHARDFS_SEED={seed} cargo test --lib {test}");
            failed.store(true, SeqCst);
        }
    };
    let keep_going = env::var_os("SHARDFS_KEEP_GOING").is_some();
    let work = || {
        while keep_going || !failed.load(SeqCst) {
            let seed = next.fetch_add(1, SeqCst);
            if !wanted(seed) {
                break;
            }
            attempt(seed);
        }
    };
    match chosen() {
        Some(seed) => attempt(seed),
        None => on_all_cores(work),
    }
    assert!(!failed.into_inner(), "a seed failed");
}

fn on_all_cores(work: impl Fn() + Sync) {
    // If the cores cannot be counted, one thread gets through the same seeds.
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(&work);
        }
    });
}
