//! Shards that vanish, refuse writes or lie. Within the parity the pool carries on and names them;
//! beyond it, it says so, and never claims a write or returns a byte that it should not.

use fastrand::Rng;

use super::rig::{Rig, Setup, noise};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::scrub::ProblemKind;
use crate::backend::Claim;
use crate::backend::sim::Fault;
use crate::coding::layout::HEADER_LEN;
use crate::error::Error;
use crate::keys::hash;
use crate::shards::probe::Urge;

const WRITE_FAULTS: [Fault; 5] = [Fault::Io, Fault::Full, Fault::ReadOnly, Fault::FlushOnce, Fault::Gone];

fn store(pool: &Pool, name: &str, bytes: &[u8]) -> Result<(), Error> {
    pool.put(name, bytes)?;
    pool.fs().sync()
}

#[test]
fn any_k_shards_are_the_whole_pool_and_fewer_are_refused() {
    let mut rng = Rng::with_seed(1);
    for (k, m) in [(2, 1), (4, 2), (8, 3), (10, 4), (16, 4), (22, 8)] {
        let (whole, pool) = Rig::found(Setup::rs(k as u8, m as u8));
        let old = noise(1, k * 40_000);
        let new = noise(2, k * 35_000);
        store(&pool, "old", &old).unwrap();
        pool.close().unwrap();
        for _ in 0..3 {
            let rig = whole.with_media(whole.rack.media());
            let mut disks = (0..k + m).collect::<Vec<_>>();
            rng.shuffle(&mut disks);
            rig.rack.set_fault(&disks[..=m], Some(Fault::Gone));
            for claim in [Claim::Read, Claim::Write] {
                let Err(Error::NoQuorum(why)) = rig.try_open(claim) else {
                    panic!("{k}+{m} opened without {disks:?}")
                };
                assert!(
                    why.contains(&format!("found {} of", k - 1)) && why.contains(&format!("{k} are needed")),
                    "{why}"
                );
            }
            rig.rack.set_fault(&disks[m..], None);
            let pool = rig.open();
            store(&pool, "new", &new).unwrap();
            let pool = rig.reopen(pool);
            assert!(pool.get("old").unwrap() == old && pool.get("new").unwrap() == new);
        }
    }
}

#[test]
fn failed_writes_within_the_parity_lose_nothing_and_are_caught_up() {
    for fault in WRITE_FAULTS {
        let (rig, pool) = Rig::found(Setup::rs(4, 2));
        let bytes = noise(1, 300_000);
        store(&pool, "before", &bytes).unwrap();
        rig.rack.set_fault(&[1, 4], Some(fault));
        store(&pool, "during", &bytes).unwrap();
        store(&pool, "after", &bytes).unwrap();
        let troubled: Vec<_> = pool
            .set()
            .members()
            .iter()
            .map(|(_, health)| health.trouble.is_some())
            .collect();
        assert_eq!(troubled, [false, true, false, false, true, false], "{fault:?}");

        rig.rack.set_fault(&[1, 4], None);
        pool.probe(Urge::Insistent);
        pool.resume(&Job::unwatched()).unwrap();
        rig.rack.cut_power(&mut Rng::with_seed(1));
        rig.rack.set_fault(&[0, 5], Some(Fault::Gone));
        let pool = rig.open();
        assert!(
            ["before", "during", "after"]
                .iter()
                .all(|name| pool.get(name).unwrap() == bytes),
            "{fault:?}"
        );
    }
}

#[test]
fn a_write_that_too_few_shards_confirm_is_claimed_only_once_enough_hold_it() {
    for (fault, confirm) in WRITE_FAULTS
        .into_iter()
        .flat_map(|fault| (0..=2).map(move |confirm| (fault, confirm)))
    {
        let mut setup = Setup::rs(4, 2);
        setup.settings.confirm = confirm as u8;
        let (rig, pool) = Rig::found(setup);
        let bytes = noise(1, 200_000);
        rig.rack.set_fault(&[0, 1][confirm..], Some(fault));
        store(&pool, "acknowledged", &bytes).unwrap();
        pool.put("unconfirmed", &bytes).unwrap();
        rig.rack.set_fault(&[2], Some(fault));
        assert!(pool.fs().sync().is_err(), "{fault:?} with --confirm {confirm}");

        rig.rack.set_fault(&[0, 1, 2], None);
        assert!(pool.fs().sync().is_err(), "a retried fsync proves nothing");
        assert!(matches!(pool.put("more", b"x"), Err(Error::Suspended(_))));
        let mut rng = Rng::with_seed(1);
        let after_a_cut = rig.with_media(rig.rack.media());
        after_a_cut.rack.cut_power(&mut rng);
        let other = after_a_cut.open();
        assert!(other.get("acknowledged").unwrap() == bytes);
        match other.get("unconfirmed") {
            Ok(found) => assert!(found == bytes),
            Err(error) => assert_eq!(error, Error::NotFound),
        }
        assert!(!other.assert_sound().damage_remains());

        // An fsync that succeeds means that k+C shards hold the file, so any C of them may go.
        pool.probe(Urge::Insistent);
        if pool.fs().sync().is_err() {
            assert!(confirm > 0);
            pool.resume(&Job::unwatched()).unwrap();
            pool.fs().sync().unwrap();
        }
        rig.rack.cut_power(&mut rng);
        rig.rack.set_fault(&[4, 5][..confirm], Some(Fault::Gone));
        let pool = rig.try_open(Claim::Read).unwrap();
        assert!(
            pool.get("unconfirmed").unwrap() == bytes,
            "{fault:?} with --confirm {confirm}"
        );
    }
}

#[derive(Clone, Copy, Debug)]
enum Lie {
    Flip,
    /// Other bytes, with a hash to match.
    Rehash,
    /// A genuine piece from the next stripe, the next shard, or the same place in another segment.
    NextStripe,
    NextShard,
    OtherSegment,
}

#[test]
fn a_shard_that_lies_is_named_and_never_believed() {
    let (whole, pool) = Rig::found(Setup::rs(4, 2));
    let bytes = noise(1, 400_000);
    for (name, bytes) in [("other", &noise(2, bytes.len())), ("file", &bytes)] {
        pool.fs().close_log().unwrap();
        pool.blocks().seal();
        pool.put(name, bytes).unwrap();
    }
    pool.fs().close_log().unwrap();
    pool.close().unwrap();
    let mut entries = pool.blocks().closed_segments();
    entries.retain(|entry| entry.data_len > bytes.len() as u64);
    let other = &entries[0].segment;
    let own = &entries[1].segment;
    let stripe = own
        .layout()
        .unwrap()
        .stripe(pool.blocks().map(&entries[1]).unwrap().spans.all()[0], 0);
    let len = stripe.disk_len();
    let name = own.file_name();

    let lies = [
        (Lie::Flip, ProblemKind::Bitrot),
        (Lie::Rehash, ProblemKind::Forged),
        (Lie::NextStripe, ProblemKind::Forged),
        (Lie::NextShard, ProblemKind::Inconsistent),
        (Lie::OtherSegment, ProblemKind::Forged),
    ];
    for ((lie, kind), columns) in lies
        .into_iter()
        .flat_map(|lie| [&[1][..], &[5], &[0, 1, 2]].map(|at| (lie, at)))
    {
        let rig = whole.with_media(whole.rack.media());
        let media = whole.rack.media();
        for column in columns {
            let disk = own.shards[*column].0 as usize;
            let mut piece = match lie {
                Lie::Flip | Lie::Rehash => media[disk].bytes(&name).unwrap()[..len].to_vec(),
                Lie::NextStripe => media[disk].bytes(&name).unwrap()[len..2 * len].to_vec(),
                Lie::NextShard => media[(disk + 1) % 6].bytes(&name).unwrap()[..len].to_vec(),
                Lie::OtherSegment => media[other.shards[*column].0 as usize]
                    .bytes(&other.file_name())
                    .unwrap()[..len]
                    .to_vec(),
            };
            if matches!(lie, Lie::Flip | Lie::Rehash) {
                piece[len - 1] ^= 1;
            }
            if matches!(lie, Lie::Rehash) {
                let digest = hash(&piece[HEADER_LEN..]);
                piece[16..48].copy_from_slice(&digest);
            }
            rig.rack
                .disk(disk)
                .medium
                .tamper(&name, |file| file[..len].copy_from_slice(&piece));
        }
        let pool = rig.open();
        let read = pool.get("file");
        let report = pool.fsck();
        if let [column] = columns {
            assert!(read.unwrap() == bytes, "{lie:?} was believed");
            let found: Vec<_> = report
                .problems
                .iter()
                .map(|problem| (problem.kind, problem.shard.clone()))
                .collect();
            assert_eq!(
                found,
                [(kind, Some(rig.shard(own.shards[*column].0 as usize)))],
                "{lie:?}"
            );
            pool.assert_clean();
        } else {
            assert!(matches!(read, Err(Error::Lost(_))), "{lie:?} was believed");
            assert_eq!(report.lost_files, ["/file"]);
        }
    }
}

#[test]
fn a_rollback_of_all_shards_is_refused_until_accepted_and_reuses_no_nonce() {
    let (mut rig, pool) = Rig::found(Setup {
        home: true,
        encrypt: true,
        ..Setup::rs(2, 1)
    });
    store(&pool, "file", &noise(1, 100_000)).unwrap();
    let old = rig.rack.media();
    store(&pool, "file", &noise(2, 100_000)).unwrap();
    pool.close().unwrap();
    drop(pool);
    for (disk, medium) in rig.rack.disks().iter_mut().zip(old) {
        disk.medium = medium;
    }
    assert!(
        rig.try_open(Claim::Write)
            .is_err_and(|error| error.to_string().contains("--accept-rollback"))
    );
    rig.accept_rollback = true;
    let pool = rig.open();
    assert!(pool.get("file").unwrap() == noise(1, 100_000));
    store(&pool, "file", &noise(3, 100_000)).unwrap();
    pool.assert_clean();
}

#[test]
fn a_copy_of_a_shard_from_before_the_last_fsync_is_stale() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "file", &noise(1, 9000)).unwrap();
    pool.tidy().unwrap();
    let old = rig.rack.disk(0).medium.clone();
    store(&pool, "file", &noise(2, 9000)).unwrap();
    pool.close().unwrap();
    rig.rack.disk(0).medium = old;
    let pool = rig.open();
    pool.resume(&Job::unwatched()).unwrap();
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    assert!(rig.reopen(pool).get("file").unwrap() == noise(2, 9000));
}
