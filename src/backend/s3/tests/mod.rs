//! Tests of the S3 backend against moto on 127.0.0.1, through a proxy that injects faults.
//! Each test has a bucket of its own, and none reads the process's AWS variables.

mod access;
mod faults;
mod fencing;
mod files;
mod offline;
mod patience;
mod release;
mod server;

use std::io::{self, ErrorKind};

use super::S3Backend;
use crate::backend::Backend;

const FILE: &str = "segments/0003/0000000000000c01-000102030405060708090a0b0c0d0e0f";

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn read(backend: &S3Backend, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0xee; length];
    let count = backend.read(FILE, offset, &mut buffer)?;
    buffer.truncate(count);
    Ok(buffer)
}

/// Writes and flushes each chunk of `bytes`, as a run of fsyncs does.
fn write_parts(backend: &S3Backend, bytes: &[u8], chunk_bytes: usize) {
    for (index, chunk) in bytes.chunks(chunk_bytes).enumerate() {
        backend.write(FILE, (index * chunk_bytes) as u64, chunk).unwrap();
        backend.flush(FILE).unwrap();
    }
}

/// The keys of the objects that start with `start`.
fn keys(backend: &S3Backend, start: &str) -> Vec<String> {
    backend
        .bucket
        .list(start, None, &backend.deadline())
        .unwrap()
        .objects
        .into_iter()
        .map(|(key, _)| key)
        .collect()
}

/// Stores an object behind the backend's back.
fn plant(backend: &S3Backend, key: &str, bytes: &[u8]) {
    backend
        .bucket
        .put_all(&[(key.to_owned(), bytes.to_vec().into())], &backend.deadline())
        .unwrap();
}

/// Checks the kind of an error, and returns its message.
#[track_caller]
fn fails<T>(result: io::Result<T>, kind: ErrorKind) -> String {
    let error = result.err().expect("the call should have failed");
    assert_eq!(error.kind(), kind, "{error}");
    error.to_string()
}
