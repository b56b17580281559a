//! What reaches the disks, counted at the backend: how many are touched, in what sizes, and how much
//! a rebuild reads.

use super::rig::{MIB, Rig, Setup, noise, replace_shard};
use crate::admin::pool::Pool;
use crate::backend::disk::Threading;
use crate::backend::sim::{Fault, Traffic};
use crate::coding::codec::CodecKind;
use crate::coding::layout::{HEADER_LEN, Layout};
use crate::fs::Cost;

/// The share of the bytes, in percent, that moved in requests of nearly 1 MiB or more.
fn percent_in_runs(traffic: &[Traffic], lengths: impl Fn(&Traffic) -> &Vec<usize>) -> usize {
    let all = || traffic.iter().flat_map(&lengths);
    all().filter(|len| **len >= MIB * 9 / 10).sum::<usize>() * 100 / all().sum::<usize>()
}

#[test]
fn a_small_read_touches_one_shard() {
    let (rig, pool) = Rig::found(Setup::rs(4, 2).roomy());
    let bytes = noise(1, 4 * MIB);
    let file = pool.put("file", &bytes).unwrap();
    let pool = rig.reopen(pool);
    let view = pool.fs().view(pool.fs().main_volume()).unwrap();
    let mut page = [0; 4096];
    view.read(file, 0, &mut page).unwrap();
    for offset in [3 * MIB, MIB + (40 << 10), 2 * MIB + (72 << 10)] {
        rig.rack.take_traffic();
        view.read(file, offset as u64, &mut page).unwrap();
        let reads: Vec<_> = rig
            .rack
            .take_traffic()
            .into_iter()
            .flat_map(|traffic| traffic.reads)
            .collect();
        assert!(
            page == bytes[offset..][..4096] && matches!(reads[..], [len] if len <= 64 << 10),
            "{reads:?}"
        );
    }
}

#[test]
fn sequential_work_reaches_shards_in_long_runs() {
    let (rig, pool) = Rig::found(Setup::rs(4, 2).roomy());
    let mut part = noise(1, 128 << 10);
    let file = pool.put("file", &[]).unwrap();
    let volume = pool.fs().main_volume();
    let offsets = (0..64 * MIB as u64).step_by(part.len());
    for offset in offsets.clone() {
        pool.fs()
            .edit(volume, Cost::Adds(part.len() as u64), |txn| {
                txn.write(file, offset, &part)
            })
            .unwrap();
    }
    let pool = rig.reopen(pool);
    let percent = percent_in_runs(&rig.rack.take_traffic(), |traffic| &traffic.writes);
    assert!(percent >= 90, "{percent}% was written in runs");
    let view = pool.fs().view(volume).unwrap();
    for offset in offsets {
        assert_eq!(view.read(file, offset, &mut part), Ok(part.len()));
        // Reading ahead starts with short steps, and has reached its stride by now.
        if offset == 2 * MIB as u64 {
            rig.rack.take_traffic();
        }
    }
    let percent = percent_in_runs(&rig.rack.take_traffic(), |traffic| &traffic.reads);
    assert!(percent >= 90, "{percent}% was read in runs");
}

#[test]
fn reading_ahead_stops_short_of_writes_in_flight() {
    let (rig, pool) = Rig::found(Setup {
        threading: Threading::OwnThreads,
        ..Setup::rs(2, 1).roomy()
    });
    let bytes = noise(1, 8 * MIB);
    let file = pool.put("read", &bytes[..4 * MIB]).unwrap();
    while rig
        .rack
        .media()
        .iter()
        .take(3)
        .any(|medium| medium.used_bytes() < 2 * MIB as u64)
    {
        std::thread::yield_now();
    }
    let brake = rig.rack.brake.write();
    pool.put("in flight", &bytes).unwrap();
    // An odd size, so that a step of the readahead straddles the end of what has been written.
    let view = pool.fs().view(pool.fs().main_volume()).unwrap();
    let mut part = vec![0; 100_000];
    for offset in (0..4 * MIB as u64).step_by(part.len()) {
        view.read(file, offset, &mut part).unwrap();
    }
    drop(view);
    pool.blocks().wait_for_readers();
    drop(brake);
    assert!(
        pool.set()
            .head(|head| !head.jobs.data_lost && head.members.iter().all(|member| member.errors == 0))
    );
}

#[test]
fn an_idle_pool_writes_nothing() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.put("file", &noise(1, 9000)).unwrap();
    pool.tidy().unwrap();
    rig.rack.observe(|event, _| panic!("{} was written", event.name));
    pool.get("file").unwrap();
    pool.fs().sync().unwrap();
    pool.tidy().unwrap();
}

/// A Clay pool with one file of whole stripes.
struct ClayPool {
    rig: Rig,
    pool: Pool,
    /// What the file holds.
    bytes: Vec<u8>,
}

fn clay_pool(k: u8, m: u8) -> ClayPool {
    let setup = Setup::new(CodecKind::Clay, k, m).roomy();
    let (rig, pool) = Rig::found(setup);
    let layout = Layout::new(setup.settings.geometry).unwrap();
    let bytes = noise(1, layout.batch_len() * (8 * MIB).div_ceil(layout.batch_len()));
    pool.put("file", &bytes).unwrap();
    pool.fs().close_log().unwrap();
    ClayPool { rig, pool, bytes }
}

/// Rebuilds a dead disk on a new one, and returns the bytes read in percent of k whole shards.
fn rebuild(rig: &Rig, pool: &Pool, dead: usize) -> f64 {
    let whole = rig.rack.disk(dead).medium.used_bytes() as usize * rig.setup.settings.geometry.k();
    rig.rack.set_fault(&[dead], Some(Fault::Gone));
    rig.rack.take_traffic();
    pool.ask(replace_shard(rig.shard(dead), rig.shard(rig.setup.shards)))
        .unwrap();
    let traffic = rig.rack.take_traffic();
    let read: usize = traffic.iter().flat_map(|traffic| &traffic.reads).sum();
    read as f64 * 100.0 / whole as f64
}

#[test]
fn clay_rebuilds_from_a_fraction_of_the_shards() {
    for (k, m, limit) in [(4, 2, 66.0), (8, 3, 45.0), (10, 4, 36.0)] {
        let ClayPool { rig, pool, .. } = clay_pool(k, m);
        let percent = rebuild(&rig, &pool, 2);
        println!("a rebuild at {k}+{m} read {percent:.1}%");
        assert!(percent <= limit, "a rebuild at {k}+{m} read {percent:.1}%");
        pool.assert_clean();
    }
}

#[test]
fn clay_falls_back_when_a_helper_is_bad_or_missing() {
    for missing in [false, true] {
        let ClayPool { rig, pool, bytes } = clay_pool(4, 2);
        let entry = pool.largest_closed_segment();
        let (span, offset, _) = pool
            .blocks()
            .map(&entry)
            .unwrap()
            .locate(entry.start + MIB as u64)
            .unwrap();
        let stripe = entry.segment.layout().unwrap().stripe(span, offset);
        let name = entry.segment.file_name();
        // The headers stay good, so only the check of the rebuilt chunk can tell.
        let body = stripe.at as usize + HEADER_LEN * stripe.shape.pieces..stripe.at as usize + stripe.disk_len();
        if missing {
            rig.rack.disk(0).medium.lose(&name);
        } else {
            rig.rack.disk(0).medium.tamper(&name, |file| file[body].fill(0xEE));
        }
        rebuild(&rig, &pool, 2);
        rig.rack.set_fault(&[0, 1], Some(Fault::Gone));
        assert!(rig.open().get("file").unwrap() == bytes);
    }
}
