//! A store that is down, slow, throttling or untruthful.
//! No fault passes for an absent file, an empty shard or a durable write.

use std::io::ErrorKind::{InvalidData, NotConnected, NotFound, Other, PermissionDenied};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketType};

use super::server::{Action, SECRET, Store, TOKEN, open};
use super::{FILE, fails, keys, noise, plant, read, write_parts};
use crate::backend::{Backend, Claim};

#[test]
fn a_store_that_is_down_from_the_start_is_not_waited_for() {
    // Bound but not listening: the port is this test's own, and refuses.
    let socket = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    rustix::net::bind(&socket, &"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap()).unwrap();
    let place = std::net::SocketAddr::try_from(rustix::net::getsockname(&socket).unwrap()).unwrap();
    let backend = open(
        &format!("s3://bucket/a?endpoint=http://{place}"),
        Duration::from_secs(30),
        false,
    );
    let start = Instant::now();
    fails(backend.get("label", 10), NotConnected);
    fails(backend.list(), NotConnected);
    fails(read(&backend, 0, 10), NotConnected);
    assert!(start.elapsed() < Duration::from_secs(5));
}

#[test]
fn a_missing_bucket_is_a_missing_shard() {
    let store = Store::without_bucket();
    let backend = store.open();
    assert!(fails(backend.get("label", 10), NotConnected).contains("bucket does not exist"));
    fails(backend.list(), NotConnected);
    fails(read(&backend, 0, 10), NotConnected);
    fails(backend.claim(Claim::Write), NotConnected);
    store.once("GET", "label", || Action::error("404 Not Found", "NoSuchKey"));
    fails(backend.get("label", 10), NotConnected);
}

#[test]
fn an_emptied_prefix_says_only_that_it_has_no_label() {
    let store = Store::new();
    let writer = store.writer();
    let reader = store.open();
    writer.put("label.copy", b"label").unwrap();
    reader.get("label.copy", 10).unwrap();
    for backend in [&writer, &reader] {
        fails(backend.get("head", 10), NotFound);
        fails(read(backend, 0, 10), NotFound);
    }
    writer.bucket.delete(&keys(&writer, ""), &writer.deadline()).unwrap();
    for backend in [&writer, &reader] {
        fails(backend.get("label", 10), NotFound);
        fails(backend.get("head", 10), NotConnected);
        fails(read(backend, 0, 10), NotConnected);
        fails(backend.list(), NotConnected);
    }
}

#[test]
fn a_listed_object_is_neither_absent_nor_empty() {
    let store = Store::new();
    let backend = store.writer();
    backend.put("head", b"head").unwrap();
    write_parts(&backend, b"data", 4);
    for (status, code) in [
        ("404 Not Found", "NoSuchKey"),
        ("416 Range Not Satisfiable", "InvalidRange"),
    ] {
        store.once("GET", "head", move || Action::error(status, code));
        assert_eq!(backend.get("head", 10).unwrap(), b"head");
        store.set_rule(move |head| {
            if head.contains("list-type=2") {
                Action::Pass
            } else {
                Action::error(status, code)
            }
        });
        fails(backend.get("head", 10), InvalidData);
        fails(read(&backend, 0, 10), InvalidData);
    }
    store.clear_rule();
}

#[test]
fn a_refused_upload_is_not_an_absent_file() {
    let store = Store::new();
    let backend = store.writer();
    backend.write(FILE, 0, b"data").unwrap();
    store.once("PUT", ".part", || Action::error("404 Not Found", "NoSuchKey"));
    fails(backend.flush(FILE), NotConnected);
    fails(backend.flush(FILE), Other);
}

#[test]
fn a_silent_store_costs_one_timeout() {
    let store = Store::new();
    store.set_rule(|_| Action::LoseReply(Duration::from_secs(10)));
    let start = Instant::now();
    fails(
        open(&store.url("a"), Duration::from_millis(500), false).get("label", 10),
        NotConnected,
    );
    assert!(start.elapsed() < Duration::from_secs(3));
}

#[test]
fn throttling_is_waited_out() {
    let store = Store::new();
    let backend = store.writer();
    let mut count = 0;
    store.set_rule(move |_| {
        count += 1;
        match count % 3 {
            1 => Action::error("503 Slow Down", "SlowDown"),
            2 => Action::error("429 Too Many Requests", "TooManyRequests"),
            _ => Action::Pass,
        }
    });
    write_parts(&backend, b"data", 4);
    assert_eq!(read(&backend, 0, 10).unwrap(), b"data");
}

#[test]
fn puts_survive_lost_replies() {
    let store = Store::new();
    let backend = store.open();
    let lose = |text| store.once("PUT", text, || Action::LoseReply(Duration::ZERO));
    lose(".shardfs-lock");
    backend.claim(Claim::Write).unwrap();
    lose(".part");
    write_parts(&backend, b"data", 4);
    assert_eq!(keys(&backend, FILE).len(), 1);
    for bytes in [b"one", b"two"] {
        lose("head");
        backend.put("head", bytes).unwrap();
        assert_eq!(backend.get("head", 10).unwrap(), bytes);
    }
    lose(".shardfs-lock");
    backend.release();
    store.writer();
}

#[test]
fn a_flush_reports_writes_lost_before_it() {
    let store = Store::new();
    let backend = store.writer();
    backend.write(FILE, 0, b"early").unwrap();
    store.once("PUT", ".part", || Action::error("403 Forbidden", "AccessDenied"));
    let message = fails(backend.write(FILE, 5, &noise(1, 8 << 20)), PermissionDenied);
    assert!(message.contains("AccessDenied"));
    assert!(
        [SECRET, TOKEN]
            .iter()
            .all(|secret| !format!("{message} {backend:?}").contains(secret))
    );
    fails(backend.flush(FILE), Other);
    fails(backend.flush(FILE), Other);
    backend.claim(Claim::Write).unwrap();
    write_parts(&backend, b"again", 5);
    assert_eq!(read(&backend, 0, 10).unwrap(), b"again");
}

#[test]
fn a_listing_is_whole_or_an_error() {
    let store = Store::new();
    let backend = store.writer();
    write_parts(&backend, b"abcde", 1);
    plant(&backend, "zebra", b"");
    let short_pages = |head: &str| Action::Rewrite(head.replace("list-type=2", "list-type=2&max-keys=2"));
    store.set_rule(short_pages);
    store.take_verbs();
    assert_eq!(backend.list().unwrap(), [FILE, "zebra"]);
    assert_eq!(store.take_verbs().len(), 4);
    assert_eq!(read(&store.open(), 0, 10).unwrap(), b"abcde");

    store.set_rule(move |head| {
        if head.contains("continuation-token") {
            Action::error("500 Internal Server Error", "InternalError")
        } else {
            short_pages(head)
        }
    });
    let impatient = open(&store.url("pool/a"), Duration::from_secs(1), false);
    fails(impatient.list(), NotConnected);
    fails(read(&impatient, 0, 10), NotConnected);

    for body in [
        "<html><body>Welcome</body></html>".to_owned(),
        "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>".to_owned(),
        "<ListBucketResult><NextContinuationToken>again</NextContinuationToken></ListBucketResult>".to_owned(),
        format!("<ListBucketResult>{}</ListBucketResult>", " ".repeat(9 << 20)),
    ] {
        store.set_rule(move |_| Action::Reply("200 OK", body.clone()));
        fails(backend.list(), InvalidData);
    }
    store.clear_rule();
}

#[test]
fn redirects_are_not_followed() {
    let store = Store::new();
    store.set_rule(|_| Action::Reply("307 Temporary Redirect\r\nlocation: /elsewhere", String::new()));
    assert!(fails(store.open().get("label", 10), NotConnected).contains("region="));
    assert_eq!(store.take_verbs(), ["GET"]);
}

#[test]
fn a_merge_cut_at_any_request_loses_nothing() {
    let store = Store::new();
    let backend = store.writer();
    for cut in 0.. {
        backend.remove(FILE).unwrap();
        write_parts(&backend, b"abXdef", 3);
        backend.write(FILE, 2, b"c").unwrap();
        backend.flush(FILE).unwrap();
        let mut count = 0;
        store.set_rule(move |head| {
            count += 1;
            if count > cut {
                Action::error("403 Forbidden", "AccessDenied")
            } else if head.starts_with("POST") {
                Action::error("501 Not Implemented", "NotImplemented")
            } else {
                Action::Pass
            }
        });
        let result = backend.settle(FILE);
        store.clear_rule();
        backend.evict(FILE);
        assert_eq!(read(&backend, 0, 10).unwrap(), b"abcdef", "cut after {cut} requests");
        backend.settle(FILE).unwrap();
        assert_eq!(keys(&backend, FILE).len(), 1);
        if result.is_ok() {
            break;
        }
    }
}

#[test]
fn a_bulk_delete_that_reports_errors_is_repeated_singly() {
    let store = Store::new();
    let backend = store.writer();
    write_parts(&backend, b"ab", 1);
    let body = "<DeleteResult><Error><Key>other</Key><Code>X</Code><Message>x</Message></Error></DeleteResult>";
    store.once("POST", "delete", || Action::Reply("200 OK", body.to_owned()));
    backend.remove(FILE).unwrap();
    assert!(keys(&backend, FILE).is_empty());
}
