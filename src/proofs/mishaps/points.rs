//! Every I/O fails once: for each job, its first request meets a mishap, then its second, and so on to
//! its end. That is done with each mishap, on a healthy pool and on pools with no parity to spare.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::host::{Host, Meanwhile, may_fail};
use super::trials::{Condition, TRIALS_PER_ROUND, Trial};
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
struct Whereabouts {
    trial: Trial,
    mishap: Mishap,
    after: u64,
}

impl Drop for Whereabouts {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self { trial, mishap, after } = self;
            let Trial {
                work, condition, setup, ..
            } = trial;
            let geometry = setup.settings.geometry;
            eprintln!("{work:?} at {geometry}, {condition:?}: request {after} met {mishap:?} (SHARDFS_POINT={after})");
        }
    }
}

/// Whether a job got as far as the request that was to fail.
#[derive(PartialEq, Eq)]
enum Point {
    Reached,
    PastTheEnd,
}

fn fail_each_request(seed: u64, points: &AtomicU64) {
    let trial = Trial::new(seed);
    let prepared = trial.prepare(&mut Rng::with_seed(seed)).unwrap();
    let only = seeds::number_from_env("SHARDFS_POINT");
    let mut mishaps = MISHAPS.to_vec();
    if trial.has_parity_to_spare() {
        mishaps.push(Mishap::Dies);
    }
    // The jobs that need much data share their requests out among the mishaps, except in the soak.
    let stride = if trial.needs_much_data() && !seeds::soaking() {
        MISHAPS.len()
    } else {
        1
    };
    for (index, mishap) in mishaps.into_iter().enumerate() {
        let requests = match only {
            Some(point) => point..point + 1,
            None => (index % stride) as u64..u64::MAX,
        };
        for after in requests.step_by(stride) {
            if fail_request(trial, &prepared, mishap, after) == Point::PastTheEnd {
                break;
            }
            points.fetch_add(1, SeqCst);
        }
    }
}

/// Does the job on a copy of the prepared pool, with a mishap after so many requests, and gives the verdicts.
fn fail_request(trial: Trial, prepared: &Host, mishap: Mishap, after: u64) -> Point {
    log::debug!("==== request {after} meets {mishap:?}");
    let _whereabouts = Whereabouts { trial, mishap, after };
    let host = prepared.duplicate();
    host.meanwhile.replace(Some(user_at_work(trial.round)));
    let peer = trial.peer();
    let outcome = trial.run(&host, peer.as_ref(), Trap::Set { after, mishap });
    let sprung = matches!(host.rig.borrow().take_trap(), Some(Trap::Sprung));
    // A job that is refused from the start would pass every point.
    assert!(
        sprung || trial.condition != Condition::Healthy || outcome.is_ok(),
        "with no fault: {outcome:?}"
    );
    may_fail(outcome);
    host.judge();
    trial.judge_space(&host);
    if let Some(peer) = peer {
        peer.finish(&host);
    }
    if sprung { Point::Reached } else { Point::PastTheEnd }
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
            may_fail(host.files.borrow_mut().store(pool, 1500));
        }
        simulated::advance(Duration::from_secs(1));
        pauses += 1;
    })
}

#[test]
fn every_request_of_every_job_may_fail() {
    let wanted = if seeds::soaking() { 1_000_000 } else { 20_000 };
    let points = AtomicU64::new(0);
    let more = |seed| seed < TRIALS_PER_ROUND || points.load(SeqCst) < wanted;
    seeds::for_each(more, |seed| fail_each_request(seed, &points));
    let points = points.into_inner();
    println!("{points} fault points");
    assert!(points >= wanted || seeds::chosen().is_some());
}
