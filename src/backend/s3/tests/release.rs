//! Letting go of a shard that has failed, and claiming it again.
//! After a release nothing is acknowledged or sent for the old claim, and another writer's visit is still noticed.

use std::io::ErrorKind::{NotConnected, NotFound, PermissionDenied, ResourceBusy};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::fencing::{LOCK, lock_of, plant_lock};
use super::server::{Action, Store, open};
use super::{FILE, fails, plant, read, write_parts};
use crate::backend::{Backend, Claim};

/// Holds back the next PUT that has `text`. The receiver hears of its arrival, and dropping the sender lets it go.
fn hold_put(store: &Store, text: &'static str) -> (Receiver<()>, Sender<()>) {
    let (arrive, arrival) = crossbeam_channel::bounded(1);
    let (gate, wait) = crossbeam_channel::bounded::<()>(0);
    store.once("PUT", text, move || {
        arrive.send(()).unwrap();
        Action::Delay(Box::new(move || assert!(wait.recv().is_err())))
    });
    (arrival, gate)
}

#[test]
fn a_release_ends_a_change_that_is_stuck() {
    let store = Store::new();
    let backend = store.writer();
    write_parts(&backend, b"kept", 4);
    backend.write(FILE, 4, b"lost").unwrap();
    let (arrival, _gate) = hold_put(&store, ".part");
    thread::scope(|scope| {
        let flush = scope.spawn(|| backend.flush(FILE));
        arrival.recv().unwrap();
        store.take_verbs();
        backend.release();
        assert!(fails(flush.join().unwrap(), PermissionDenied).contains("released"));
    });
    assert_eq!(store.take_verbs(), ["GET", "PUT"]);
    assert!(lock_of(&backend).released);
    assert_eq!(read(&backend, 0, 10).unwrap(), b"kept");
    backend.claim(Claim::Write).unwrap();
    backend.put("head", b"x").unwrap();
}

#[test]
fn a_write_that_a_release_overtakes_leaves_nothing_behind() {
    let store = Store::new();
    let backend = store.writer();
    let deadline = backend.begin_change().unwrap();
    backend.release();
    backend.claim(Claim::Write).unwrap();
    fails(
        backend
            .segment(FILE)
            .unwrap()
            .write(&backend.bucket, 0, b"late", &deadline),
        PermissionDenied,
    );
    fails(read(&backend, 0, 10), NotFound);
}

#[test]
fn a_release_does_not_wait_out_the_timeout_for_a_hung_store() {
    let store = Store::new();
    let backend = open(&store.url("a"), Duration::MAX, false);
    backend.claim(Claim::Write).unwrap();
    store.set_rule(|_| Action::LoseReply(Duration::from_secs(3600)));
    let (report, released) = crossbeam_channel::bounded(1);
    thread::spawn(move || {
        backend.release();
        report.send(backend).unwrap();
    });
    let backend = released
        .recv_timeout(Duration::from_secs(60))
        .expect("the release should have ended");
    store.take_verbs();
    fails(backend.put("head", b"x"), PermissionDenied);
    drop(backend);
    assert!(store.take_verbs().is_empty());
}

#[test]
fn a_release_ends_a_claim_that_is_stuck() {
    let store = Store::new();
    let backend = store.open();
    let (arrival, gate) = hold_put(&store, LOCK);
    thread::scope(|scope| {
        let claim = scope.spawn(|| backend.claim(Claim::Write));
        arrival.recv().unwrap();
        backend.release();
        drop(gate);
        fails(claim.join().unwrap(), PermissionDenied);
    });
    fails(backend.put("head", b"x"), PermissionDenied);
    backend.claim(Claim::Write).unwrap();
}

#[test]
fn a_store_that_is_down_is_released_without_a_request() {
    let store = Store::new();
    let backend = open(&store.url("a"), Duration::from_secs(1), false);
    backend.claim(Claim::Write).unwrap();
    store.set_rule(|_| Action::HangUp);
    fails(backend.put("head", b"x"), NotConnected);
    store.take_verbs();
    backend.release();
    store.clear_rule();
    backend.claim(Claim::Write).unwrap();
    assert_eq!(store.take_verbs(), ["GET", "PUT"]);
}

#[test]
fn a_release_does_not_hide_another_writer() {
    for has_left in [false, true] {
        let store = Store::new();
        // Even a writer that was allowed to take the shard over does not take it back.
        let backend = open(&store.url("a"), Duration::from_secs(30), true);
        backend.claim(Claim::Write).unwrap();
        backend.release();
        plant_lock(&backend, |claimant| {
            claimant.host = "elsewhere".into();
            claimant.released = has_left;
        });
        assert!(fails(backend.claim(Claim::Write), ResourceBusy).contains("taken over"));
        assert_eq!(lock_of(&backend).host, "elsewhere");
    }
}

#[test]
fn without_fencing_a_late_release_is_no_take_over() {
    let store = Store::new();
    let backend = open(&(store.url("a") + "&fencing=off"), Duration::from_secs(30), false);
    backend.claim(Claim::Write).unwrap();
    backend.release();
    let released = backend.get(LOCK, 4096).unwrap();
    backend.claim(Claim::Write).unwrap();
    plant(&backend, LOCK, &released);
    fails(backend.put("head", b"x"), NotConnected);
    backend.claim(Claim::Write).unwrap();
    backend.put("head", b"x").unwrap();
}

#[test]
fn a_final_refusal_is_not_asked_for_twice() {
    let store = Store::new();
    let backend = store.writer();
    let newcomer = store.open();
    write_parts(&backend, b"abc", 1);
    store.set_rule(|head| {
        if head.starts_with("GET") {
            Action::Pass
        } else {
            Action::error("403 No", "AccessDenied")
        }
    });
    store.take_verbs();
    fails(backend.remove(FILE), PermissionDenied);
    assert_eq!(store.take_verbs(), ["GET", "LIST", "POST", "DELETE"]);
    backend.release();
    for backend in [&backend, &newcomer] {
        store.take_verbs();
        fails(backend.claim(Claim::Write), PermissionDenied);
        backend.release();
        assert_eq!(store.take_verbs(), ["GET", "PUT"]);
    }
    store.set_rule(|_| Action::error("400 Bad Request", "ExpiredToken"));
    fails(backend.claim(Claim::Write), PermissionDenied);
    assert_eq!(store.take_verbs(), ["GET"]);
}
