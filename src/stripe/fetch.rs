//! Fetches a segment's chunks from their shards, and verifies or reconstructs them.
//! A `Part` can only be made here, by verification, so the layers above never see unchecked bytes.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::keys::{Hash, hash_each};
use super::layout::{HEADER_LEN, Layout, Segment, Stripe, codec_of};
use super::piece::{Digests, Fault, Outline, Signer};
use super::set::ShardSet;
use crate::backend::Backend;
use crate::backend::buffer::{BULK_BYTES, PAGE_BYTES, ReadBuffer};
use crate::backend::disk::{Disk, Ticket};
use crate::error::Result;

/// Up to this much is likely to arrive sooner than a sleeping thread could be woken for it.
const SMALL_BYTES: usize = 64 << 10;

/// Verified, consecutive pieces of one chunk.
#[derive(Clone)]
pub struct Part {
    rows: Range<usize>,
    body: Bytes,
    hashes: Vec<Hash>,
    digests: Digests,
}

/// Some rows of one stripe's chunk.
pub type Want = (Stripe, Range<usize>);
pub type Answer = Result<Part, Fault>;

/// Bytes moved to and from the backends on behalf of one job.
#[derive(Debug, Default)]
pub struct Meter {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

/// One segment on its shards.
pub struct Source {
    pub set: Arc<ShardSet>,
    pub segment: Arc<Segment>,
    pub layout: Layout,
    pub(super) signer: Signer,
    pub(super) name: Arc<str>,
    pub(super) meter: Option<Arc<Meter>>,
}

/// Whole chunks of some stripes: a row per stripe, a cell per column, `None` until it is asked for.
pub struct Grid {
    pub stripes: Vec<Stripe>,
    pub cells: Vec<Vec<Option<Answer>>>,
}

/// Byte ranges of a file, each absent if it could not be read whole, and the first error met.
pub(super) type Ranges = (Vec<Option<Bytes>>, Option<io::Error>);

impl Meter {
    /// The bytes read, and the bytes written.
    pub fn totals(&self) -> (u64, u64) {
        (self.read_bytes.load(Relaxed), self.written_bytes.load(Relaxed))
    }
}

impl Part {
    pub fn rows(&self) -> Range<usize> {
        self.rows.clone()
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    pub(super) fn hashes(&self) -> &[Hash] {
        &self.hashes
    }

    pub(super) fn digests(&self) -> Digests {
        self.digests
    }
}

/// Reads ascending ranges, with one call for each group that touches.
pub(super) fn read_ranges(backend: &dyn Backend, name: &str, ranges: &[Range<u64>], meter: Option<&Meter>) -> Ranges {
    let read = |group: &[Range<u64>]| -> io::Result<Vec<Option<Bytes>>> {
        let (mut start, mut end) = (group[0].start, group[group.len() - 1].end);
        if (end - start) as usize >= BULK_BYTES {
            (start, end) = (start - start % PAGE_BYTES as u64, end.next_multiple_of(PAGE_BYTES as u64));
        }
        let mut buffer = ReadBuffer::new((end - start) as usize);
        let filled = backend.read(name, start, buffer.room())?;
        meter.iter().for_each(|meter| _ = meter.read_bytes.fetch_add(filled as u64, Relaxed));
        let buffer = buffer.freeze(filled);
        let slice = |range: &Range<u64>| (range.start - start) as usize..(range.end - start) as usize;
        Ok(group.iter().map(slice).map(|range| (range.end <= filled).then(|| buffer.slice(range))).collect())
    };
    let (mut found, mut failure) = (Vec::with_capacity(ranges.len()), None);
    for group in ranges.chunk_by(|a, b| a.end == b.start) {
        match read(group) {
            Ok(slices) => found.extend(slices),
            Err(error) if error.kind() == ErrorKind::NotFound => break,
            Err(error)
                if backend.is_remote() || matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::TimedOut) =>
            {
                failure = Some(error);
                break;
            }
            Err(error) => {
                // One bad sector should cost one piece, and not the whole run.
                let alone = |range| if group.len() > 2 { read(std::slice::from_ref(range)).ok()?.pop()? } else { None };
                found.extend(group.iter().map(alone));
                failure.get_or_insert(error);
            }
        }
    }
    found.resize(ranges.len(), None);
    (found, failure)
}

fn verify(signer: &Signer, column: usize, wants: &[Want], found: &[Option<Bytes>]) -> Vec<Answer> {
    let pairs = || wants.iter().zip(found.chunks(2)).map(|(want, pair)| (want, pair[0].as_ref().zip(pair[1].as_ref())));
    let pieces = pairs().filter_map(|((stripe, _), pair)| Some(pair?.1.chunks(stripe.piece_len())));
    let mut all_hashes = hash_each(pieces.flatten()).into_iter();
    let answer = |((stripe, rows), pair): (&Want, Option<(&Bytes, &Bytes)>)| {
        let (headers, body) = pair.ok_or(Fault::Missing)?;
        let hashes: Vec<Hash> = all_hashes.by_ref().take(rows.len()).collect();
        let mut digests = Err(Fault::Missing);
        for ((row, header), hash) in rows.clone().zip(headers.as_chunks().0).zip(&hashes) {
            digests = Ok(signer.check(stripe, (column, row), header, hash)?);
        }
        Ok(Part { rows: rows.clone(), body: body.clone(), hashes, digests: digests? })
    };
    pairs().map(answer).collect()
}

impl Grid {
    pub fn new(stripes: Vec<Stripe>) -> Self {
        Self { cells: stripes.iter().map(|stripe| vec![None; stripe.geometry.width()]).collect(), stripes }
    }

    pub fn good(&self, row: usize, column: usize) -> Option<&Part> {
        self.cells[row][column].as_ref()?.as_ref().ok()
    }

    pub fn good_count(&self, row: usize) -> usize {
        self.cells[row].iter().filter(|cell| matches!(cell, Some(Ok(_)))).count()
    }

    /// Reconstructs the absent data chunks of each stripe that has k good ones. A reconstruction is
    /// accepted only if it matches the stripe's digest, so a codec fault cannot pass as data.
    pub fn decode(&mut self) {
        let mut decoded = Vec::new();
        for (row, stripe) in self.stripes.iter().enumerate() {
            let chunks: Vec<_> =
                (0..stripe.geometry.width()).map(|column| self.good(row, column).map(|part| &part.body[..])).collect();
            let k = stripe.geometry.k();
            if chunks[..k].contains(&None) && self.good_count(row) >= k {
                decoded.extend(
                    codec_of(stripe.geometry)
                        .ok()
                        .and_then(|codec| codec.decode(&chunks).ok())
                        .map(|chunks| (row, chunks)),
                );
            }
        }
        let pieces = decoded
            .iter()
            .flat_map(|(row, chunks)| chunks.iter().flat_map(|chunk| chunk.chunks(self.stripes[*row].piece_len())));
        let mut all_hashes = hash_each(pieces).into_iter();
        for (row, chunks) in decoded {
            let stripe = self.stripes[row];
            let Some(digests) =
                (0..stripe.geometry.width()).find_map(|column| self.good(row, column)).map(Part::digests)
            else {
                continue;
            };
            let mut rebuilt = chunks.into_iter().map(|chunk| {
                let hashes = all_hashes.by_ref().take(chunk.len().div_ceil(stripe.piece_len())).collect();
                Part { rows: 0..stripe.shape.pieces, body: chunk.into(), hashes, digests }
            });
            let parts: Vec<Part> = (0..stripe.geometry.k())
                .filter_map(|column| self.good(row, column).cloned().or_else(|| rebuilt.next()))
                .collect();
            rebuilt.for_each(drop);
            if digests.match_data(&parts.iter().flat_map(|part| part.hashes.iter().copied()).collect::<Vec<_>>()) {
                self.cells[row].iter_mut().zip(parts).for_each(|(cell, part)| *cell = Some(Ok(part)));
            } else {
                log::error!("a reconstruction did not match its stripe's digest, and was thrown away");
            }
        }
    }
}

impl Source {
    pub fn new(set: &Arc<ShardSet>, segment: &Arc<Segment>, meter: Option<Arc<Meter>>) -> Result<Self> {
        let signer = Signer::new(set.keys.clone(), set.label.pool, segment);
        Ok(Self {
            set: set.clone(),
            segment: segment.clone(),
            layout: segment.layout()?,
            signer,
            name: segment.file_name().into(),
            meter,
        })
    }

    /// The holder of each column, where it can be read.
    pub fn disks(&self) -> Vec<Option<Arc<Disk>>> {
        self.segment.shards.iter().map(|slot| self.set.readable(*slot)).collect()
    }

    /// Has the disk's own thread read and verify some of a column.
    pub(super) fn request(
        &self,
        disk: &Arc<Disk>,
        column: usize,
        wants: Vec<Want>,
    ) -> Ticket<(Vec<Answer>, Option<io::Error>)> {
        let (signer, name, meter) = (self.signer.clone(), self.name.clone(), self.meter.clone());
        disk.ask(move |backend| {
            let ranges = |(stripe, rows): &Want| {
                let within =
                    |base: u64, unit: usize| base + (rows.start * unit) as u64..base + (rows.end * unit) as u64;
                [within(stripe.at, HEADER_LEN), within(stripe.body_at(), stripe.piece_len())]
            };
            let (found, failure) =
                read_ranges(backend, &name, &wants.iter().flat_map(ranges).collect::<Vec<_>>(), meter.as_deref());
            Ok((verify(&signer, column, &wants, &found), failure))
        })
    }

    /// Fetches each column's wants, all columns at once.
    pub fn fetch(&self, wants: Vec<Vec<Want>>) -> Vec<Vec<Answer>> {
        let small =
            wants.iter().flatten().map(|(stripe, rows)| stripe.piece_len() * rows.len()).sum::<usize>() <= SMALL_BYTES;
        let ask = |(column, wants): (usize, Vec<Want>)| {
            let disk = if wants.is_empty() { None } else { self.set.readable(self.segment.shards[column]) };
            (wants.len(), disk.map(|disk| self.request(&disk, column, wants)))
        };
        let tickets: Vec<_> = wants.into_iter().enumerate().map(ask).collect();
        let collect = |((count, ticket), slot): ((usize, Option<Ticket<_>>), &super::ids::Slot)| {
            let (mut answers, failure): (Vec<Answer>, _) =
                match ticket.map(if small { Ticket::wait_eagerly } else { Ticket::wait }) {
                    Some(Ok(fetched)) => fetched,
                    outcome => (Vec::new(), outcome.and_then(Result::err)),
                };
            failure.iter().for_each(|error| self.set.read_failed(*slot, error));
            answers.resize(count, Err(Fault::Missing));
            answers
        };
        tickets.into_iter().zip(&self.segment.shards).map(collect).collect()
    }

    /// Fetches the columns that `pick` names for each row. Returns whether it named any.
    pub fn fill(&self, grid: &mut Grid, pick: impl Fn(&Grid, usize) -> Vec<usize>) -> bool {
        let mut rows = vec![Vec::new(); self.segment.shards.len()];
        (0..grid.stripes.len()).for_each(|row| pick(grid, row).into_iter().for_each(|column| rows[column].push(row)));
        let whole = |row: &usize| (grid.stripes[*row], 0..grid.stripes[*row].shape.pieces);
        let answers = self.fetch(rows.iter().map(|rows| rows.iter().map(whole).collect()).collect());
        for (column, (rows, answers)) in rows.iter().zip(answers).enumerate() {
            rows.iter().zip(answers).for_each(|(row, answer)| grid.cells[*row][column] = Some(answer));
        }
        rows.iter().any(|rows| !rows.is_empty())
    }

    /// Fetches until each stripe has k good chunks or none is left to try. Local shards go first.
    pub fn gather(&self, grid: &mut Grid) {
        let disks = self.disks();
        let mut order: Vec<usize> = (0..disks.len()).filter(|column| disks[*column].is_some()).collect();
        order.sort_by_key(|column| disks[*column].as_ref().is_some_and(|disk| disk.is_remote()));
        let pick = |grid: &Grid, row: usize| {
            let short = self.segment.geometry.k().saturating_sub(grid.good_count(row));
            order.iter().copied().filter(|column| grid.cells[row][*column].is_none()).take(short).collect()
        };
        while self.fill(grid, pick) {}
    }

    /// What stripe begins at `at`, according to the first shard with an authentic header there.
    pub fn outline_at(&self, at: u64) -> Option<Outline> {
        let mut disks: Vec<_> = self
            .disks()
            .into_iter()
            .zip(&self.segment.shards)
            .filter_map(|(disk, slot)| Some((disk?, *slot)))
            .collect();
        disks.sort_by_key(|(disk, _)| disk.is_remote());
        disks.iter().find_map(|(disk, slot)| {
            let name = self.name.clone();
            let read = disk.ask(move |backend| {
                let mut header = [0; HEADER_LEN];
                backend.read(&name, at, &mut header).map(|_| header)
            });
            let note =
                |error: &io::Error| (error.kind() != ErrorKind::NotFound).then(|| self.set.read_failed(*slot, error));
            self.signer.outline(at, &read.wait().map_err(|error| note(&error)).ok()?)
        })
    }

    /// Has each remote shard merge the many small objects that commits leave.
    pub fn settle(&self) {
        for disk in
            self.segment.shards.iter().filter_map(|slot| self.set.writable(*slot)).filter(|disk| disk.is_remote())
        {
            let name = self.name.clone();
            if let Err(error) = disk.change(move |backend| backend.settle(&name)).wait() {
                log::debug!("shard {}: cannot merge objects: {error}", disk.location);
            }
        }
    }

    /// Has every shard forget what it has cached of the segment.
    pub fn evict(&self) {
        let evict = |disk: Arc<Disk>| {
            let name = self.name.clone();
            disk.ask(move |backend| {
                backend.evict(&name);
                Ok(())
            })
        };
        self.disks()
            .into_iter()
            .flatten()
            .map(evict)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|ticket| drop(ticket.wait()));
    }
}
