//! Makes a chunk again, with its headers, from the rest of its stripe. The result is byte for byte the
//! chunk that was first written: whatever does not match the stripe's digests is thrown away.

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::Source;
use super::grid::{Grid, Part};
use super::piece::{Digests, stated_hash};
use super::ranges::{Found, read_ranges};
use crate::backend::disk::{Disk, Ticket};
use crate::coding::layout::{HEADER_LEN, Stripe, codec_of};
use crate::error::Dismiss;
use crate::keys::{Hash, hash_each};
use crate::shards::evidence::Flaw;

/// Why a partial repair may fail and do no harm.
const WHOLE_CHUNKS_FOLLOW: &str = "the chunk is rebuilt from whole chunks instead";

/// What the other shards of a stripe gave for a partial repair. The lists have an entry for each role.
struct RepairInput {
    /// The bytes that the codec asked for. They are not verified.
    parts: Vec<Option<Vec<u8>>>,
    /// The hashes of the pieces, as authentic headers state them.
    hashes: Vec<Vec<Hash>>,
    digests: Digests,
}

impl Source {
    /// The bytes of a column's chunk, from the chunk itself if it is good, or else from the stripe's data.
    pub(super) fn chunk_of(&self, grid: &Grid, index: usize, column: usize) -> Option<Vec<u8>> {
        if let Some(part) = grid.good(index, column) {
            let stripe = &grid.stripes[index];
            return Some(self.with_headers(stripe, column, part.body(), part.hashes(), part.digests()));
        }
        let mut columns = self.recode(grid, index)?;
        Some(columns.swap_remove(column))
    }

    fn with_headers(&self, stripe: &Stripe, column: usize, body: &[u8], hashes: &[Hash], digests: Digests) -> Vec<u8> {
        let mut chunk = vec![0; HEADER_LEN * stripe.shape.pieces];
        self.signer.sign(stripe, column, hashes, digests, &mut chunk);
        chunk.extend_from_slice(body);
        chunk
    }

    /// Codes a stripe afresh from its data chunks, if they are all there and the result is the original.
    pub(super) fn recode(&self, grid: &Grid, index: usize) -> Option<Vec<Vec<u8>>> {
        let stripe = &grid.stripes[index];
        let data: Vec<&Part> = stripe
            .data_columns()
            .map(|column| grid.good(index, column))
            .collect::<Option<_>>()?;
        let mut columns = vec![vec![0; stripe.disk_len()]; stripe.geometry.width()];
        for (column, part) in stripe.data_columns().zip(&data) {
            columns[column][HEADER_LEN * stripe.shape.pieces..].copy_from_slice(part.body());
        }
        let mut slices: Vec<&mut [u8]> = columns.iter_mut().map(Vec::as_mut_slice).collect();
        let completed = self.signer.complete(stripe, &mut slices);
        let digests = completed.ok_because("nothing is written, and whoever needs the chunk reports the loss")?;
        let is_original = digests == data[0].digests();
        is_original.then_some(columns)
    }

    /// Rebuilds one chunk from parts of all the others, where the codec allows. The parts cannot be
    /// verified by themselves, so the result is, against the digests in the others' authentic headers.
    pub(super) fn repair_partially(&self, stripe: &Stripe, lost: usize) -> Option<Vec<u8>> {
        let codec = codec_of(stripe.geometry).ok_because(WHOLE_CHUNKS_FOLLOW)?;
        let role = stripe.role_of(lost);
        let requests = self.ask_for_parts(stripe, lost, codec.repair_ranges(role)?)?;
        let RepairInput {
            parts,
            mut hashes,
            digests,
        } = self.await_parts(stripe, requests)?;
        let parts: Vec<Option<&[u8]>> = parts.iter().map(Option::as_deref).collect();
        let body = codec.repair(role, &parts).ok_because(WHOLE_CHUNKS_FOLLOW)?;

        hashes[role] = hash_each(body.chunks(stripe.piece_len()));
        let (data, parity) = hashes.split_at(stripe.geometry.k());
        let is_original = digests.match_data(&data.concat()) && digests.match_parity(&parity.concat());
        is_original.then(|| self.with_headers(stripe, lost, &body, &hashes[role], digests))
    }

    /// Asks every column but `lost` for its headers, and then for some ranges of its chunk.
    /// Asks none unless all can be read.
    fn ask_for_parts(
        &self,
        stripe: &Stripe,
        lost: usize,
        in_chunk: Vec<Range<usize>>,
    ) -> Option<Vec<(usize, Ticket<Found>)>> {
        let in_file = |range: Range<usize>| stripe.body_at() + range.start as u64..stripe.body_at() + range.end as u64;
        let headers = stripe.at..stripe.body_at();
        let ranges: Arc<[Range<u64>]> = iter::once(headers).chain(in_chunk.into_iter().map(in_file)).collect();

        let mut others: Vec<(usize, Arc<Disk>)> = Vec::new();
        for (column, disk) in self.disks().into_iter().enumerate() {
            if column != lost {
                others.push((column, disk?));
            }
        }
        let mut requests = Vec::with_capacity(others.len());
        for (column, disk) in others {
            let name = self.name.clone();
            let ranges = ranges.clone();
            let meter = self.meter.clone();
            let ticket = disk.ask(move |backend| Ok(read_ranges(backend, &name, &ranges, meter.as_deref())));
            requests.push((column, ticket));
        }
        Some(requests)
    }

    /// Waits for each column's parts, and checks its headers. It gives up at the first flaw and blames no shard,
    /// which is left to the read of whole chunks that follows.
    fn await_parts(&self, stripe: &Stripe, requests: Vec<(usize, Ticket<Found>)>) -> Option<RepairInput> {
        let mut parts = vec![None; stripe.geometry.width()];
        let mut hashes = vec![Vec::new(); stripe.geometry.width()];
        let mut digests = None;
        for (column, ticket) in requests {
            let found = ticket.wait().ok_because(WHOLE_CHUNKS_FOLLOW)?;
            let Ok(ranges) = found.ranges.into_iter().collect::<Result<Vec<Bytes>, Flaw>>() else {
                return None;
            };
            let (headers, _) = ranges[0].as_chunks();
            for (row, header) in headers.iter().enumerate() {
                let hash = stated_hash(header);
                let Ok(stated) = self.signer.check(stripe, column, row, header, &hash) else {
                    return None;
                };
                digests = Some(stated);
                hashes[stripe.role_of(column)].push(hash);
            }
            parts[stripe.role_of(column)] = Some(ranges[1..].concat());
        }
        Some(RepairInput {
            parts,
            hashes,
            digests: digests?,
        })
    }
}
