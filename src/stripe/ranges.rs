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
use crate::shards::evidence::Flaw;
use crate::shards::health::ReadError;

/// Bytes moved to and from the backends on behalf of one job.
#[derive(Debug, Default)]
pub struct Meter {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

/// Byte ranges of a file, and the first error met.
pub(super) type Ranges = (Vec<Result<Bytes, Flaw>>, Option<ReadError>);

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
    let (mut start, mut end) = (group[0].start, group[group.len() - 1].end);
    if (end - start) as usize >= BULK_BYTES {
        (start, end) = (
            start - start % PAGE_BYTES as u64,
            end.next_multiple_of(PAGE_BYTES as u64),
        );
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

/// Reads ascending ranges, with one call for each group that touches.
pub(super) fn read_ranges(backend: &dyn Backend, name: &str, ranges: &[Range<u64>], meter: Option<&Meter>) -> Ranges {
    let (mut found, mut failure) = (Vec::with_capacity(ranges.len()), None);
    for group in ranges.chunk_by(|a, b| a.end == b.start) {
        match read_group(backend, name, group, meter) {
            Ok(slices) => found.extend(slices),
            Err(error) if backend.is_remote() || is_silence(&error) => {
                failure = Some(ReadError {
                    at: group[0].start,
                    error,
                });
                break;
            }
            Err(error) if group.len() <= 2 => {
                found.extend(group.iter().map(|_| Err(Flaw::NoAnswer)));
                failure.get_or_insert(ReadError {
                    at: group[0].start,
                    error,
                });
            }
            Err(error) => {
                // One bad sector should cost one piece, and not the whole run.
                let mut first_bad = None;
                for range in group.chunks(1) {
                    found.extend(read_group(backend, name, range, meter).unwrap_or_else(|_| {
                        first_bad.get_or_insert(range[0].start);
                        vec![Err(Flaw::NoAnswer)]
                    }));
                }
                failure.get_or_insert(ReadError {
                    at: first_bad.unwrap_or(group[0].start),
                    error,
                });
            }
        }
    }
    found.resize(ranges.len(), Err(Flaw::NoAnswer));
    (found, failure)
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
