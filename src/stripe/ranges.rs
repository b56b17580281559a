//! Reads byte ranges of one shard's file, with as few calls as it can. Nothing here is verified yet.
//! A range that the file lacks is missing, and one that could not be read has no answer.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use crate::backend::Backend;
use crate::backend::buffer::{BULK_BYTES, PAGE_BYTES, ReadBuffer};
use crate::backend::disk::Disk;
use crate::backend::reply::{Reply, is_silence};
use crate::coding::layout::HEADER_LEN;
use crate::error::Dismiss;
use crate::shards::evidence::Flaw;
use crate::shards::health::ReadError;

/// Bytes moved to and from the backends on behalf of one job.
#[derive(Debug, Default)]
pub struct Meter {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

/// What a shard gave for some byte ranges of a file.
pub(super) struct Found {
    pub ranges: Vec<Result<Bytes, Flaw>>,
    /// The error that ended the reading, or else the first one met.
    pub failure: Option<ReadError>,
}

impl Meter {
    /// The bytes read, and the bytes written.
    pub fn totals(&self) -> (u64, u64) {
        (self.read_bytes.load(Relaxed), self.written_bytes.load(Relaxed))
    }
}

/// Reads ranges that touch, with one call.
fn read_group(
    backend: &dyn Backend,
    name: &str,
    group: &[Range<u64>],
    meter: Option<&Meter>,
) -> io::Result<Vec<Result<Bytes, Flaw>>> {
    let mut start = group[0].start;
    let mut end = group[group.len() - 1].end;
    if (end - start) as usize >= BULK_BYTES {
        // Only whole pages can bypass the host's page cache.
        start -= start % PAGE_BYTES as u64;
        end = end.next_multiple_of(PAGE_BYTES as u64);
    }
    let mut buffer = ReadBuffer::new((end - start) as usize);
    let filled = match Reply::from(backend.read(name, start, buffer.room())) {
        Reply::Given(filled) => filled,
        Reply::Absent => 0,
        Reply::NoAnswer(error) => return Err(error),
    };
    if let Some(meter) = meter {
        meter.read_bytes.fetch_add(filled as u64, Relaxed);
    }
    let buffer = buffer.freeze(filled);
    let slice = |range: &Range<u64>| {
        let within = (range.start - start) as usize..(range.end - start) as usize;
        if within.end <= filled {
            Ok(buffer.slice(within))
        } else {
            Err(Flaw::MISSING)
        }
    };
    Ok(group.iter().map(slice).collect())
}

/// Reads the ranges of a group that has failed, with a call for each, and adds them to `found`.
/// Returns where the first that fails again begins.
fn read_singly(
    backend: &dyn Backend,
    name: &str,
    group: &[Range<u64>],
    meter: Option<&Meter>,
    found: &mut Vec<Result<Bytes, Flaw>>,
) -> Option<u64> {
    let mut first_bad = None;
    for range in group.chunks(1) {
        match read_group(backend, name, range, meter).ok_because("the error of the whole group is reported") {
            Some(slices) => found.extend(slices),
            None => {
                found.push(Err(Flaw::NoAnswer));
                first_bad.get_or_insert(range[0].start);
            }
        }
    }
    first_bad
}

/// Reads ascending ranges, with one call for each group that touches.
pub(super) fn read_ranges(backend: &dyn Backend, name: &str, ranges: &[Range<u64>], meter: Option<&Meter>) -> Found {
    let mut found = Vec::with_capacity(ranges.len());
    let mut failure = None;
    for group in ranges.chunk_by(|a, b| a.end == b.start) {
        let error = match read_group(backend, name, group, meter) {
            Ok(slices) => {
                found.extend(slices);
                continue;
            }
            Err(error) => error,
        };
        let mut at = group[0].start;
        if backend.is_remote() || is_silence(&error) {
            // The trouble is not with one spot, so the other groups would fare no better.
            failure = Some(ReadError { at, error });
            break;
        }
        // One bad sector should cost one piece, and not the whole run. A piece is two ranges, with its header.
        if group.len() <= 2 {
            found.resize(found.len() + group.len(), Err(Flaw::NoAnswer));
        } else if let Some(first_bad) = read_singly(backend, name, group, meter, &mut found) {
            at = first_bad;
        }
        failure.get_or_insert(ReadError { at, error });
    }
    found.resize(ranges.len(), Err(Flaw::NoAnswer));
    Found { ranges: found, failure }
}

/// The header that a shard has at an offset of a file. It is all zeros if the file ends before that.
pub fn read_header(disk: &Arc<Disk>, name: Arc<str>, at: u64) -> io::Result<[u8; HEADER_LEN]> {
    let read = disk.ask(move |backend| {
        let mut header = [0; HEADER_LEN];
        match Reply::from(backend.read(&name, at, &mut header)) {
            Reply::Given(HEADER_LEN) => Ok(header),
            Reply::Given(_) | Reply::Absent => Ok([0; HEADER_LEN]),
            Reply::NoAnswer(error) => Err(error),
        }
    });
    read.wait()
}
