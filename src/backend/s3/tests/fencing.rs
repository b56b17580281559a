//! Who may take a shard's lock, and what becomes of the writer that had it.
//! A displaced writer acknowledges nothing and replaces nothing.

use std::io::ErrorKind::{InvalidData, NotConnected, PermissionDenied, ResourceBusy, Unsupported};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::super::S3Backend;
use super::super::claimant::Claimant;
use super::server::{Action, Store, open};
use super::{FILE, fails, keys, plant, read, write_parts};
use crate::backend::{Backend, Claim};

pub const LOCK: &str = ".shardfs-lock";
const TIMEOUT: Duration = Duration::from_secs(30);

pub fn plant_lock(backend: &S3Backend, change: impl FnOnce(&mut Claimant)) {
    let mut claimant = Claimant::this_process().unwrap();
    change(&mut claimant);
    plant(backend, LOCK, &serde_json::to_vec(&claimant).unwrap());
}

pub fn lock_of(backend: &S3Backend) -> Claimant {
    serde_json::from_slice(&backend.get(LOCK, 4096).unwrap()).unwrap()
}

#[test]
fn a_live_claimant_keeps_others_out_until_it_releases() {
    let store = Store::new();
    let first = store.writer();
    let second = open(&store.url("pool/a"), TIMEOUT, true);
    assert_eq!(keys(&first, ""), [LOCK]);
    store.take_verbs();
    first.claim(Claim::Write).unwrap();
    first.claim(Claim::Read).unwrap();
    assert!(fails(second.claim(Claim::Write), ResourceBusy).contains(&std::process::id().to_string()));
    fails(second.claim(Claim::Read), ResourceBusy);
    second.claim(Claim::Peek).unwrap();
    fails(second.put("head", b"x"), PermissionDenied);
    second.release();
    assert!(store.take_verbs().iter().all(|verb| verb == "GET"));
    first.release();
    second.claim(Claim::Write).unwrap();
    fails(first.put("head", b"x"), PermissionDenied);
}

#[test]
fn a_dead_claimant_on_this_host_is_displaced() {
    let store = Store::new();
    let backend = store.open();
    let mut child = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    plant_lock(&backend, |claimant| {
        claimant.pid = child.id();
        claimant.started = None;
    });
    fails(backend.claim(Claim::Write), ResourceBusy);
    plant_lock(&backend, |claimant| {
        claimant.pid = child.id();
        claimant.started = Some(0);
    });
    store.writer();
    plant_lock(&backend, |claimant| {
        claimant.pid = child.id();
        claimant.started = None;
    });
    child.wait().unwrap();
    store.writer();
    plant_lock(&backend, |claimant| claimant.boot_id = "an earlier boot".into());
    store.writer();
    plant_lock(&backend, |claimant| claimant.pid = u32::MAX);
    store.writer();
}

#[test]
fn a_claimant_that_could_not_read_its_boot_id_is_not_taken_for_dead() {
    let store = Store::new();
    let backend = store.open();
    plant_lock(&backend, |claimant| claimant.boot_id.clear());
    assert!(fails(backend.claim(Claim::Write), ResourceBusy).contains("SHARDFS_TAKE_OVER=1"));
    open(&store.url("pool/a"), TIMEOUT, true).claim(Claim::Write).unwrap();
}

#[test]
fn another_hosts_lock_is_taken_only_on_request() {
    let store = Store::new();
    let backend = store.open();
    let take_over = || open(&store.url("pool/a"), TIMEOUT, true).claim(Claim::Write).unwrap();
    plant_lock(&backend, |claimant| claimant.host = "elsewhere".into());
    let message = fails(backend.claim(Claim::Write), ResourceBusy);
    assert!(
        message.contains("elsewhere") && message.contains("SHARDFS_TAKE_OVER=1"),
        "{message}"
    );
    backend.claim(Claim::Read).unwrap();
    take_over();
    plant_lock(&backend, |claimant| claimant.pid_namespace = "a container".into());
    fails(backend.claim(Claim::Write), ResourceBusy);
    plant(&backend, LOCK, b"");
    fails(backend.claim(Claim::Write), InvalidData);
    take_over();
}

#[test]
fn a_displaced_writer_changes_nothing() {
    let changes: [fn(&S3Backend) -> std::io::Result<()>; 5] = [
        |backend| backend.put("head", b"stale"),
        |backend| backend.flush(FILE),
        |backend| backend.remove(FILE),
        |backend| backend.settle(FILE),
        |backend| backend.claim(Claim::Write),
    ];
    for first in changes {
        let store = Store::new();
        let old = open(&store.url("pool/a"), TIMEOUT, true);
        old.claim(Claim::Write).unwrap();
        write_parts(&old, b"ab", 1);
        // The other host has even come and gone.
        plant_lock(&old, |claimant| {
            claimant.host = "elsewhere".into();
            claimant.released = true;
        });
        let before = keys(&old, "");
        for change in [first].iter().chain(&changes) {
            assert!(fails(change(&old), ResourceBusy).contains("elsewhere"));
        }
        assert_eq!(keys(&old, ""), before);
        assert_eq!(read(&old, 0, 9).unwrap(), b"ab");
    }
}

#[test]
fn a_put_in_flight_during_a_take_over_cannot_replace_head() {
    let store = Store::new();
    let old = store.writer();
    let new = store.open();
    old.put("head", b"old").unwrap();
    store.once("PUT", "head", move || {
        Action::Delay(Box::new(move || {
            plant_lock(&new, |claimant| claimant.host = "elsewhere".into());
            plant(&new, "head", b"new");
        }))
    });
    fails(old.put("head", b"stale"), ResourceBusy);
    assert_eq!(old.get("head", 10).unwrap(), b"new");
}

#[test]
fn of_two_racing_claims_one_wins() {
    let store = Store::new();
    let slow = store.open();
    let fast = std::sync::Arc::new(store.open());
    let racer = fast.clone();
    store.once("PUT", LOCK, move || {
        Action::Delay(Box::new(move || racer.claim(Claim::Write).unwrap()))
    });
    fails(slow.claim(Claim::Write), ResourceBusy);
    slow.release();
    fast.put("head", b"x").unwrap();
}

#[test]
fn an_emptied_prefix_must_be_claimed_again() {
    let store = Store::new();
    let backend = store.writer();
    backend.put("head", b"x").unwrap();
    backend.bucket.delete(&keys(&backend, ""), &backend.deadline()).unwrap();
    fails(backend.put("head", b"y"), NotConnected);
    backend.claim(Claim::Write).unwrap();
    backend.put("head", b"y").unwrap();
}

#[test]
fn a_store_that_ignores_conditions_needs_the_override() {
    for header in ["if-none-match:", "if-match:", "refuse"] {
        let store = Store::new();
        store.set_rule(move |head| match header {
            "refuse" if head.contains("match:") => Action::error("501 Not Implemented", "NotImplemented"),
            _ => Action::Rewrite(
                head.split_inclusive('\n')
                    .filter(|line| !line.starts_with(header))
                    .collect(),
            ),
        });
        let backend = store.open();
        assert!(fails(backend.claim(Claim::Write), Unsupported).contains("fencing=off"));
        assert!(keys(&backend, "").is_empty());
        let unfenced = open(&(store.url("pool/a") + "&fencing=off"), TIMEOUT, false);
        unfenced.claim(Claim::Write).unwrap();
        unfenced.put("head", b"x").unwrap();
        fails(backend.claim(Claim::Read), ResourceBusy);
    }
}

/// Plays a store that matches `If-Match` only without quotes. `unquoted` makes what is passed on of such a line.
fn refuse_quoted_tags(store: &Store, unquoted: fn(&str) -> String) {
    store.set_rule(
        move |head| match head.lines().find_map(|line| line.strip_prefix("if-match: ")) {
            Some(tag) if tag.starts_with('"') => Action::error("412 Precondition Failed", "PreconditionFailed"),
            Some(tag) => Action::Rewrite(head.replace(&format!("if-match: {tag}\r\n"), &unquoted(tag))),
            None => Action::Pass,
        },
    );
}

#[test]
fn a_store_that_wants_tags_unquoted_keeps_its_fence() {
    let store = Store::new();
    refuse_quoted_tags(&store, |tag| format!("if-match: \"{tag}\"\r\n"));
    let first = store.writer();
    first.put("head", b"one").unwrap();
    first.put("head", b"two").unwrap();
    // The next PUT names a tag that is no longer true, so it must be turned down once.
    plant(&first, "head", b"other");
    store.take_verbs();
    first.put("head", b"three").unwrap();
    assert_eq!(store.take_verbs(), ["GET", "PUT", "HEAD", "GET", "PUT", "GET"]);
    first.release();
    assert!(lock_of(&first).released);
    assert_eq!(store.writer().get("head", 10).unwrap(), b"three");
}

#[test]
fn a_store_that_ignores_unquoted_tags_is_refused() {
    let store = Store::new();
    refuse_quoted_tags(&store, |_| String::new());
    assert!(fails(store.open().claim(Claim::Write), Unsupported).contains("fencing=off"));
}
