//! Runs a test once for each of its seeds, on all cores. A failure prints the command that replays it.
//! `SHARDFS_SEED` picks one seed, and `SHARDFS_SOAK=1` asks for the long run. `SHARDFS_KEEP_GOING=1` goes on
//! after a failure, to show every seed that fails.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::fs::items::FAKE_SECONDS;

pub fn soaking() -> bool {
    std::env::var("SHARDFS_SOAK").is_ok_and(|value| value == "1")
}

pub fn chosen() -> Option<u64> {
    std::env::var("SHARDFS_SEED")
        .ok()
        .map(|seed| seed.parse().expect("SHARDFS_SEED must be a number"))
}

/// Calls `body` with the seeds from 0 up, for as long as `wanted` says so.
pub fn for_each(wanted: impl Fn(u64) -> bool + Sync, body: impl Fn(u64) + Sync) {
    let test = std::thread::current().name().unwrap_or("proofs").to_owned();
    let _ = env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"))
        .is_test(true)
        .try_init();
    let (next, failed) = (AtomicU64::new(0), AtomicBool::new(false));
    let attempt = |seed: u64| {
        FAKE_SECONDS.set(Some(1_700_000_000));
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| body(seed))).is_err() {
            eprintln!("seed {seed} failed; to replay it: SHARDFS_SEED={seed} cargo test --lib {test}");
            failed.store(true, SeqCst);
        }
    };
    let keep_going = std::env::var_os("SHARDFS_KEEP_GOING").is_some();
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, SeqCst));
        seeds
            .take_while(|seed| (keep_going || !failed.load(SeqCst)) && wanted(*seed))
            .for_each(attempt);
    };
    match chosen() {
        Some(seed) => attempt(seed),
        None => std::thread::scope(|scope| {
            (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)))
        }),
    }
    assert!(!failed.into_inner(), "a seed failed");
}
