//! Settings and passphrases can change at any time, and through any crash.

use fastrand::Rng;

use crate::admin::pool::{INDEX_DIR, Pool};
use crate::admin::request::{Dedup, NewSettings, Reply, Request};
use crate::backend::sim::{Fault, Trap};
use crate::error::{Error, Result};
use crate::keys::Mask;
use crate::proofs::replica::refused;
use crate::proofs::rig::{Rig, Setup, add_shard, noise};
use crate::shards::head::Compression;
use crate::shards::probe::Urge;

fn set_confirm(pool: &Pool, confirm: u8) -> Result<Reply> {
    pool.ask(Request::Set(NewSettings {
        confirm: Some(confirm),
        ..NewSettings::default()
    }))
}

fn set_passphrase(pool: &Pool, passphrase: &str) -> Result<Reply> {
    pool.ask(Request::Passphrase(Mask::cheap(passphrase)))
}

/// The pool as one disk alone shows it.
fn alone(rig: &Rig, disk: usize) -> Rig {
    rig.with_media(vec![rig.rack.media().swap_remove(disk)])
}

#[test]
fn new_writes_follow_the_settings_at_once_and_after_a_remount() {
    let (rig, mut pool) = Rig::found(Setup {
        home: true,
        ..Setup::rs(2, 1)
    });
    let repeated = noise(1, 64).repeat(4096);
    let unique = noise(2, 256 << 10);
    let mut count = 0;
    let mut cost = |pool: &Pool, bytes: &[u8]| {
        let before = pool.settled_bytes();
        count += 1;
        pool.put(&count.to_string(), bytes).unwrap();
        assert_eq!(pool.get(&count.to_string()).unwrap(), bytes);
        pool.settled_bytes() - before
    };
    for (compression, dedup) in [
        (Compression::Zstd, Dedup::Off),
        (Compression::None, Dedup::On { chunk_bytes: 64 << 10 }),
        (Compression::None, Dedup::Off),
    ] {
        pool.ask(Request::Set(NewSettings {
            compression: Some(compression),
            dedup: Some(dedup),
            confirm: None,
        }))
        .unwrap();
        cost(&pool, &unique);
        for _ in 0..2 {
            if dedup == Dedup::Off {
                assert_eq!(cost(&pool, &repeated) < 10_000, compression == Compression::Zstd);
            }
            assert_eq!(cost(&pool, &unique) < 10_000, dedup != Dedup::Off);
            assert_eq!(
                rig.home().unwrap().join(INDEX_DIR).join("dedup").exists(),
                dedup != Dedup::Off
            );
            pool = rig.reopen(pool);
        }
    }
    pool.assert_clean();
}

#[test]
fn confirm_can_be_lowered_to_end_a_suspension_and_not_raised_into_one() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    refused(set_confirm(&pool, 2), "more than the parity");
    set_confirm(&pool, 1).unwrap();
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    pool.notice_faults();
    assert!(matches!(pool.put("file", b"x"), Err(Error::Suspended(_))));
    set_confirm(&pool, 0).unwrap();
    pool.put("file", b"x").unwrap();
    pool.fs().sync().unwrap();
    refused(set_confirm(&pool, 1), "would suspend");
    assert_eq!(rig.reopen(pool).set().settings().confirm, 0);
}

#[test]
fn a_power_cut_leaves_one_passphrase_and_a_writer_keeps_to_it() {
    let (rig, pool) = Rig::found(Setup::rs(2, 2));
    set_passphrase(&pool, "old").unwrap();
    pool.close().unwrap();
    let mut seen = [0; 2];
    for after in 0.. {
        let rig = rig.duplicate();
        let pool = rig.open();
        rig.set_trap(Trap::Blackout { after });
        let is_done = set_passphrase(&pool, "new").is_ok();
        let has_ended = matches!(rig.take_trap(), Some(Trap::Blackout { .. }))
            && rig.rack.disks().iter().all(|disk| disk.fault.is_none());
        drop(pool);
        rig.rack.cut_power(&mut Rng::with_seed(after));
        let rig = rig.with_media(rig.rack.media());
        let is_new = rig.opens_with("new");
        assert!(is_new != rig.opens_with("old") && (is_new || !is_done), "after {after}");
        seen[usize::from(is_new)] += 1;
        rig.open().close().unwrap();
        for disk in 0..4 {
            assert!(alone(&rig, disk).opens_with(if is_new { "new" } else { "old" }));
        }
        if has_ended && is_done {
            break;
        }
    }
    assert!(seen[0] > 0 && seen[1] > 3, "{seen:?}");
}

#[test]
fn a_change_that_reached_one_shard_does_not_undo_a_later_one() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    set_passphrase(&pool, "old").unwrap();
    pool.close().unwrap();
    let mut tried = 0;
    for after in 0..100 {
        let rig = rig.duplicate();
        let pool = rig.open();
        rig.set_trap(Trap::Blackout { after });
        let is_done = set_passphrase(&pool, "cut").is_ok();
        drop(pool);
        rig.rack.cut_power(&mut Rng::with_seed(after));
        let rig = rig.with_media(rig.rack.media());
        let reached: Vec<usize> = (0..3).filter(|disk| alone(&rig, *disk).opens_with("cut")).collect();
        if is_done || reached.len() != 1 {
            continue;
        }
        tried += 1;
        rig.rack.set_fault(&reached, Some(Fault::Gone));
        let pool = rig.open();
        set_passphrase(&pool, "last").unwrap();
        pool.close().unwrap();
        rig.rack.set_fault(&reached, None);
        assert!(rig.opens_with("last") && !rig.opens_with("cut"), "after {after}");
    }
    assert!(tried > 0);
}

#[test]
fn a_shard_that_was_away_gets_the_new_passphrase_mounted_or_not() {
    for remounts in [false, true] {
        let (rig, mut pool) = Rig::found(Setup::rs(2, 1));
        set_passphrase(&pool, "old").unwrap();
        rig.rack.set_fault(&[0], Some(Fault::Gone));
        let Ok(Reply::Advice(lines)) = set_passphrase(&pool, "new") else {
            panic!()
        };
        assert!(lines.iter().any(|line| line.contains("000 is out of service")));
        assert!(alone(&rig, 0).opens_with("old"));
        if remounts {
            pool.close().unwrap();
            rig.rack.set_fault(&[0], None);
            assert!(rig.opens_with("new") && !rig.opens_with("old"));
            pool = rig.open();
        }
        rig.rack.set_fault(&[0], None);
        pool.probe(Urge::Insistent);
        pool.ask(add_shard(rig.shard(3))).unwrap();
        for disk in 0..4 {
            assert!(alone(&rig, disk).opens_with("new") && !alone(&rig, disk).opens_with("old"));
        }
    }
}

#[test]
fn accents_may_be_composed_or_decomposed_on_either_side() {
    let spellings = [
        "caf\u{e9} ma\u{f1}ana",
        "cafe\u{301} man\u{303}ana",
        "caf\u{e9} man\u{303}ana",
    ];
    let (rig, pool) = Rig::found(Setup::rs(1, 1));
    for set_as in spellings {
        set_passphrase(&pool, set_as).unwrap();
        assert!(spellings.iter().all(|typed| rig.opens_with(typed)));
        assert!(!rig.opens_with("cafe manana"));
    }
}
