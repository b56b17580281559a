//! Small files and segment files on a store that works.
//! Whatever the parts look like, a file reads as what was written.

use std::io;
use std::io::ErrorKind::{FileTooLarge, InvalidData, NotFound};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::server::{Store, open};
use super::{FILE, fails, keys, noise, plant, read, write_parts};
use crate::backend::Backend;

#[test]
fn small_files_are_replaced_limited_and_removed() {
    let store = Store::new();
    let backend = store.writer();
    fails(backend.get("label", 100), NotFound);
    assert!(backend.list().unwrap().is_empty());
    for bytes in [&b"first"[..], b"", b"second", b"second"] {
        backend.put("label", bytes).unwrap();
        assert_eq!(backend.get("label", usize::MAX).unwrap(), bytes);
    }
    assert_eq!(backend.get("label", 3).unwrap(), b"sec");
    assert_eq!(backend.get("label", 0).unwrap(), b"");
    assert_eq!(backend.list().unwrap(), ["label"]);
    assert!(
        open(&store.url("pool/ab"), Duration::from_secs(30), false)
            .list()
            .unwrap()
            .is_empty()
    );
    backend.remove("label").unwrap();
    backend.remove("label").unwrap();
    fails(backend.get("label", 100), NotFound);
}

#[test]
fn appends_become_large_parts() {
    let store = Store::new();
    let backend = store.writer();
    fails(read(&backend, 0, 10), NotFound);
    let bytes = noise(1, 17 << 20);
    for (index, chunk) in bytes.chunks(1 << 20).enumerate() {
        backend.write(FILE, (index as u64) << 20, chunk).unwrap();
    }
    assert!(read(&backend, 5, 18 << 20).unwrap() == bytes[5..]);
    backend.flush(FILE).unwrap();
    assert_eq!(keys(&backend, FILE).len(), 3);
    assert!(read(&store.open(), 7 << 20, 18 << 20).unwrap() == bytes[7 << 20..]);
    assert_eq!(read(&backend, u64::MAX, 10).unwrap(), b"");
    fails(backend.write(FILE, u64::MAX, b"x"), FileTooLarge);

    store.take_verbs();
    backend.settle(FILE).unwrap();
    assert_eq!(
        store.take_verbs(),
        ["GET"],
        "only the lock is read when there is nothing to merge"
    );
    backend.remove(FILE).unwrap();
    assert_eq!(store.take_verbs(), ["GET", "LIST", "POST"]);
    fails(read(&backend, 0, 10), NotFound);
}

#[test]
fn requests_per_call_stay_low() {
    let store = Store::new();
    let backend = store.writer();
    write_parts(&backend, b"first", 5);
    backend.put("head", b"1").unwrap();
    store.take_verbs();
    backend.write(FILE, 5, b"second").unwrap();
    backend.flush(FILE).unwrap();
    assert_eq!(store.take_verbs(), ["PUT", "GET"]);
    backend.put("head", b"2").unwrap();
    assert_eq!(store.take_verbs(), ["GET", "PUT", "GET"]);
    read(&backend, 1, 2).unwrap();
    assert_eq!(store.take_verbs(), ["GET"]);
    backend.evict(FILE);
    read(&backend, 1, 2).unwrap();
    assert_eq!(store.take_verbs(), ["LIST", "GET"]);
}

#[test]
fn random_writes_match_a_model() {
    let store = Store::new();
    let backend = store.writer();
    let mut rng = fastrand::Rng::with_seed(7);
    let mut model = Vec::new();
    for step in 0..80 {
        let offset = if rng.bool() {
            model.len()
        } else {
            rng.usize(..model.len() + 500)
        };
        let bytes = noise(step, rng.usize(1..700));
        backend.write(FILE, offset as u64, &bytes).unwrap();
        model.resize(model.len().max(offset + bytes.len()), 0);
        model[offset..][..bytes.len()].copy_from_slice(&bytes);
        match rng.u8(..12) {
            0..3 => backend.flush(FILE).unwrap(),
            3 => backend.evict(FILE),
            4 => backend.settle(FILE).unwrap(),
            _ => {}
        }
        let start = rng.usize(..model.len());
        let expected = &model[start..model.len().min(start + 1000)];
        assert_eq!(read(&backend, start as u64, 1000).unwrap(), expected, "step {step}");
    }
    backend.flush(FILE).unwrap();
    assert_eq!(read(&store.open(), 0, 1 << 20).unwrap(), model);
    backend.remove(FILE).unwrap();
    assert!(keys(&backend, "segments").is_empty());
}

#[test]
fn readers_see_every_returned_write_while_parts_change() {
    let store = Store::new();
    let backend = store.writer();
    let bytes = noise(2, 2400);
    backend.write(FILE, 0, &bytes[..100]).unwrap();
    let written = AtomicUsize::new(100);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let length = written.load(SeqCst);
                    assert_eq!(read(&backend, 0, length).unwrap(), bytes[..length]);
                    backend.evict(FILE);
                }
            });
        }
        let write_all = || -> io::Result<()> {
            for offset in (100..2400).step_by(100) {
                backend.write(FILE, offset as u64, &bytes[offset..][..100])?;
                written.store(offset + 100, SeqCst);
                if offset % 400 == 0 {
                    backend.settle(FILE)?;
                } else {
                    backend.flush(FILE)?;
                }
            }
            Ok(())
        };
        // The readers are stopped before a failure is raised, or the scope would never end.
        let result = write_all();
        done.store(true, SeqCst);
        result.unwrap();
    });
}

#[test]
fn another_process_follows_appends_and_merges() {
    let store = Store::new();
    let writer = store.writer();
    let reader = store.open();
    write_parts(&writer, b"abcdef", 2);
    assert_eq!(read(&reader, 0, 6).unwrap(), b"abcdef");
    writer.settle(FILE).unwrap();
    assert_eq!(keys(&writer, FILE).len(), 1);
    assert_eq!(read(&reader, 0, 6).unwrap(), b"abcdef");
    writer.write(FILE, 6, b"gh").unwrap();
    writer.flush(FILE).unwrap();
    assert_eq!(read(&reader, 0, 9).unwrap(), b"abcdefgh");
}

#[test]
fn a_truncated_part_is_a_gap_that_a_repair_fills() {
    let store = Store::new();
    let backend = store.writer();
    write_parts(&backend, b"abcdefghi", 3);
    plant(&backend, &keys(&backend, FILE)[1], b"d");
    assert_eq!(read(&backend, 0, 9).unwrap(), b"abcd\0\0ghi");
    backend.write(FILE, 3, b"def").unwrap();
    backend.settle(FILE).unwrap();
    assert_eq!(read(&store.open(), 0, 9).unwrap(), b"abcdefghi");
    assert_eq!(keys(&backend, FILE).len(), 1);
}

#[test]
fn buffers_of_many_files_are_bounded() {
    let store = Store::new();
    let backend = store.writer();
    for index in 0..12 {
        backend.write(&format!("segments/0/{index}"), 0, b"x").unwrap();
    }
    assert_eq!(keys(&backend, "segments").len(), 4);
    assert_eq!(backend.list().unwrap().len(), 12);
}

#[test]
fn foreign_objects_are_listed_and_never_read() {
    let store = Store::new();
    let backend = store.writer();
    write_parts(&backend, b"data", 4);
    let past_the_end = format!("{FILE}/0000000000000001-ffffffffffffffff.part");
    let foreign = ["photos/é 1%.jpg", &past_the_end, "segments/stray"];
    for key in foreign {
        plant(&backend, key, b"junk");
    }
    assert_eq!(backend.list().unwrap(), [foreign[0], FILE, foreign[1], foreign[2]]);
    assert_eq!(read(&store.open(), 0, 100).unwrap(), b"data");
    for key in foreign {
        backend.remove(key).unwrap();
    }
    assert_eq!(backend.list().unwrap(), [FILE]);

    plant(
        &backend,
        &format!("{FILE}/ffffffffffffffff-0000000000000000.part"),
        b"junk",
    );
    backend.evict(FILE);
    backend.write(FILE, 0, b"data").unwrap();
    fails(backend.flush(FILE), InvalidData);
}
