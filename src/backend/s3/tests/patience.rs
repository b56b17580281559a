//! Work that outlasts the timeout, on a shard's queue as in a pool.
//! It succeeds while it gets somewhere, and ends if it does not, however busy the store looks.

use std::io::ErrorKind::{InvalidData, NotConnected};
use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{self, sleep};
use std::time::Duration;

use super::super::S3Backend;
use super::super::bucket::Condition;
use super::super::deadline::Deadline;
use super::server::{Action, Store, listen, open, read_head};
use super::{fails, noise};
use crate::backend::Backend;
use crate::backend::disk::{Disk, Threading};
use crate::backend::location::Location;
use crate::backend::reply::is_silence;

const TIMEOUT: Duration = Duration::from_secs(1);
const MIB: usize = 1 << 20;

/// A shard in service on a store that `serve` plays, given each request's head, its body and the connection.
fn played(serve: impl Fn(&str, &mut dyn Read, &TcpStream) -> io::Result<()> + Send + Sync + 'static) -> S3Backend {
    let port = listen(move |client| {
        let mut reader = BufReader::new(&client);
        let (head, length) = read_head(&mut reader)?;
        serve(&head, &mut reader.take(length as u64), &client)
    });
    let backend = open(
        &format!("s3://bucket/a?endpoint=http://127.0.0.1:{port}"),
        TIMEOUT,
        false,
    );
    backend.contact.note_claim();
    backend.contact.note_answer();
    backend
}

fn begin_reply(mut client: &TcpStream, status: &str, length: usize) -> io::Result<()> {
    let range = format!("content-range: bytes 0-{}/{length}", length.saturating_sub(1));
    let more = "etag: \"1\"\r\nlast-modified: Wed, 01 Jan 2020 00:00:00 GMT\r\nconnection: close";
    write!(
        client,
        "HTTP/1.1 {status}\r\ncontent-length: {length}\r\n{range}\r\n{more}\r\n\r\n"
    )
}

/// Sends nothing until the client gives up.
fn stay_silent(mut client: &TcpStream) -> io::Result<()> {
    io::copy(&mut client, &mut io::sink()).map(drop)
}

/// Runs a job on a queue that has the same timeout.
fn queued<T: Send + 'static>(
    backend: S3Backend,
    job: impl FnOnce(&S3Backend) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let backend = Arc::new(backend);
    let disk = Disk::new(
        Location::S3(backend.address.clone()),
        backend.clone(),
        TIMEOUT,
        Threading::OwnThreads,
    );
    disk.change(move |_| job(&backend)).wait()
}

fn upload(backend: S3Backend, length: usize) -> io::Result<Option<String>> {
    queued(backend, move |s3| {
        s3.bucket
            .put("part", noise(1, length).into(), Condition::Always, &s3.deadline())
    })
}

/// Serves 1 MiB, in chunks with a pause before each.
fn download(chunk_bytes: usize) -> io::Result<Vec<u8>> {
    let backend = played(move |_, _, mut client| {
        begin_reply(client, "206 Partial Content", MIB)?;
        for chunk in noise(1, MIB).chunks(chunk_bytes) {
            sleep(TIMEOUT / 10);
            client.write_all(chunk)?;
        }
        Ok(())
    });
    queued(backend, |backend| backend.get("head", MIB))
}

/// Serves `pages` pages with a pause before each. `key` gives the one key of a page.
fn listing(pages: usize, key: fn(usize) -> String) -> io::Result<Vec<String>> {
    let count = AtomicUsize::new(0);
    let backend = played(move |head, _, mut client| {
        let token = head
            .split_once("continuation-token=")
            .and_then(|(_, rest)| rest.split_once('x'));
        let page = token.map_or(0, |(page, _)| page.parse().unwrap());
        assert!(count.fetch_add(1, SeqCst) < 100, "the listing should have ended");
        let next = format!("<NextContinuationToken>{}x</NextContinuationToken>", page + 1);
        let body = format!(
            "<ListBucketResult><Contents><Key>a/{}</Key><Size>1</Size>\
             <LastModified>2020-01-01T00:00:00Z</LastModified></Contents>{}</ListBucketResult>",
            key(page),
            if page + 1 < pages { &next } else { "" }
        );
        sleep(TIMEOUT / 10);
        begin_reply(client, "200 OK", body.len())?;
        client.write_all(body.as_bytes())
    });
    queued(backend, S3Backend::list)
}

/// These spend their time waiting, so they wait together.
fn side_by_side(cases: &[fn()]) {
    thread::scope(|scope| {
        for case in cases {
            scope.spawn(case);
        }
    });
}

#[test]
fn work_that_gets_somewhere_may_outlast_the_timeout() {
    side_by_side(&[
        a_slow_upload,
        an_upload_that_waits_in_a_buffer,
        a_slow_download,
        a_long_listing,
        a_long_wait_for_a_turn,
    ]);
}

fn a_slow_upload() {
    let backend = played(|head, body, client| {
        // Only the bytes that are sent can show progress.
        if head.starts_with("HEAD") {
            return stay_silent(client);
        }
        while io::copy(&mut body.take(MIB as u64), &mut io::sink())? > 0 {
            sleep(TIMEOUT / 20);
        }
        begin_reply(client, "200 OK", 0)
    });
    upload(backend, 40 * MIB).unwrap();
}

fn an_upload_that_waits_in_a_buffer() {
    let backend = played(|head, body, client| {
        if head.starts_with("PUT") {
            io::copy(body, &mut io::sink())?;
            sleep(2 * TIMEOUT);
        }
        begin_reply(client, "200 OK", 0)
    });
    upload(backend, 8 * MIB).unwrap();
}

fn a_slow_download() {
    assert!(download(MIB / 20).unwrap() == noise(1, MIB));
}

fn a_long_listing() {
    // All are parts of one file, so no page but the first brings a new name.
    let names = listing(20, |page| format!("segments/0/f/{page:016x}-{page:016x}.part"));
    assert_eq!(names.unwrap(), ["segments/0/f"]);
}

fn a_long_wait_for_a_turn() {
    let waited = queued(played(|_, _, _| Ok(())), |backend| {
        let turn = parking_lot::Mutex::new(());
        let contact = &backend.contact;
        let held = turn.lock();
        thread::scope(|scope| {
            let waiter = scope.spawn(|| Deadline::new(contact, TIMEOUT).lock(&turn).map(drop));
            for _ in 0..20 {
                sleep(TIMEOUT / 10);
                backend.deadline().note_progress();
            }
            drop(held);
            waiter.join().unwrap()
        })
    });
    waited.unwrap();
}

#[test]
fn work_that_gets_nowhere_ends() {
    side_by_side(&[
        a_trickle,
        a_listing_in_a_circle,
        an_upload_that_is_swallowed,
        an_upload_that_always_breaks,
        a_dead_store,
    ]);
}

#[track_caller]
fn is_given_up<T>(result: io::Result<T>) {
    // The backend and its queue have the same timeout, and either may be first.
    assert!(is_silence(&result.err().expect("the call should have failed")));
}

fn a_trickle() {
    is_given_up(download(100));
}

fn a_listing_in_a_circle() {
    fails(listing(usize::MAX, |page| format!("file{}", page % 2)), InvalidData);
}

fn an_upload_that_is_swallowed() {
    let backend = played(|head, _, client| {
        if head.starts_with("PUT") {
            stay_silent(client)
        } else {
            begin_reply(client, "200 OK", 0)
        }
    });
    is_given_up(upload(backend, MIB));
}

fn an_upload_that_always_breaks() {
    let backend = played(|_, body, _| {
        io::copy(body, &mut io::sink())?;
        sleep(TIMEOUT / 5);
        Ok(())
    });
    is_given_up(upload(backend, MIB));
}

fn a_dead_store() {
    let requests = Arc::new(AtomicUsize::new(0));
    let count = requests.clone();
    let backend = played(move |_, _, client| {
        count.fetch_add(1, SeqCst);
        stay_silent(client)
    });
    is_given_up(upload(backend, 8 * MIB));
    // The upload, and one question that went unanswered and so bought no time.
    assert_eq!(requests.load(SeqCst), 2);
}

#[test]
fn only_a_shard_in_service_waits_out_an_outage() {
    let store = Store::new();
    let backend = store.writer();
    backend.put("head", b"x").unwrap();
    let hang_up_six_times = || {
        let mut left = 0..6;
        store.set_rule(move |_| left.next().map_or(Action::Pass, |_| Action::HangUp));
    };
    hang_up_six_times();
    assert_eq!(backend.get("head", 10).unwrap(), b"x");
    backend.release();
    hang_up_six_times();
    fails(backend.get("head", 10), NotConnected);
}
