//! Every I/O fails once: for each job, its first request meets a mishap, then its second, and so on to
//! its end. That is done with each mishap, on a healthy pool and on pools with no parity to spare.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::files::MAIN;
use super::host::{Meanwhile, may_fail};
use super::trials::{Condition, TRIALS_PER_ROUND, Trial, Work};
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::clock::simulated;
use crate::proofs::seeds;

const MISHAPS: [Mishap; 5] = [
    Mishap::Lasting(Fault::IoOnce),
    Mishap::Lasting(Fault::Io),
    // Long enough to outlast the second try that a read gets.
    Mishap::Passing(Fault::Io, Duration::from_millis(18)),
    Mishap::Forgets,
    Mishap::DropsOut(Duration::from_millis(300)),
];

/// Says which request failed, if the test does.
struct Whereabouts(Trial, Mishap, u64);

impl Drop for Whereabouts {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self(
                Trial {
                    work, condition, setup, ..
                },
                mishap,
                after,
            ) = self;
            let geometry = setup.settings.geometry;
            eprintln!("{work:?} at {geometry}, {condition:?}: request {after} met {mishap:?} (SHARDFS_POINT={after})");
        }
    }
}

fn fail_each_request(seed: u64, points: &AtomicU64) {
    let trial = Trial::new(seed);
    let prepared = trial.prepare(&mut Rng::with_seed(seed)).unwrap();
    let only: Option<u64> = std::env::var("SHARDFS_POINT").ok().map(|point| point.parse().unwrap());
    // A job on a healthy pool must also outlive any one disk, unless it is about a disk that has failed.
    let has_parity = trial.condition == Condition::Healthy
        && !matches!(
            trial.work,
            Work::CatchUp | Work::SpareTakeover | Work::Clear | Work::Resend
        );
    // The jobs that need much data share their requests out among the mishaps, except in the soak.
    let is_long = matches!(
        trial.work,
        Work::Resend | Work::Cancel | Work::Clear | Work::Relief | Work::Punch
    );
    let stride = if is_long && !seeds::soaking() {
        MISHAPS.len() as u64
    } else {
        1
    };
    for (mishap, first) in MISHAPS
        .into_iter()
        .chain(has_parity.then_some(Mishap::Dies))
        .zip((0..stride).cycle())
    {
        for after in only
            .map_or(first..u64::MAX, |point| point..point + 1)
            .step_by(stride as usize)
        {
            log::debug!("==== request {after} meets {mishap:?}");
            let _whereabouts = Whereabouts(trial, mishap, after);
            let host = prepared.duplicate();
            host.meanwhile.replace(Some(user_at_work(trial.round)));
            let outcome = trial.run(&host, Trap::Set { after, mishap });
            let sprung = matches!(host.rig.borrow().rack.trap.lock().take(), Some(Trap::Sprung));
            // A job that is refused from the start would pass every point.
            assert!(
                sprung || trial.condition != Condition::Healthy || outcome.is_ok(),
                "with no fault: {outcome:?}"
            );
            may_fail(outcome);
            host.judge();
            if !sprung {
                break;
            }
            points.fetch_add(1, SeqCst);
        }
    }
}

/// While a job pauses, a second passes and a user asks for the status. In some pauses the user writes too.
fn user_at_work(round: u64) -> Meanwhile {
    let mut pauses = 0;
    Box::new(move |host, pool| {
        if !host.is_mounted() {
            return;
        }
        pool.status();
        if pauses == round % 3 && host.can_write_meanwhile(pool) {
            let mut files = host.files.borrow_mut();
            may_fail(files.write(pool, MAIN, 1500).and_then(|_| files.sync(pool)));
        }
        simulated::advance(Duration::from_secs(1));
        pauses += 1;
    })
}

#[test]
fn every_request_of_every_job_may_fail() {
    let (wanted, points) = (if seeds::soaking() { 1_000_000 } else { 20_000 }, AtomicU64::new(0));
    let more = |seed| seed < TRIALS_PER_ROUND || points.load(SeqCst) < wanted;
    seeds::for_each(more, |seed| fail_each_request(seed, &points));
    let points = points.into_inner();
    println!("{points} fault points");
    assert!(points >= wanted || seeds::chosen().is_some());
}
