//! Makes a chunk again, with its headers, from the rest of its stripe. The result is byte for byte the
//! chunk that was first written: whatever does not match the stripe's digests is thrown away.

use std::ops::Range;
use std::sync::Arc;

use super::fetch::Source;
use super::grid::{Grid, Part};
use super::piece::stated_hash;
use super::ranges::read_ranges;
use crate::backend::disk::{Disk, Ticket};
use crate::coding::layout::{HEADER_LEN, Stripe, codec_of};
use crate::keys::{Hash, hash_each};
use crate::shards::evidence::Flaw;

impl Source {
    /// The bytes of a column's chunk, from the chunk itself if it is good, or else from the stripe's data.
    pub(super) fn chunk_of(&self, grid: &Grid, row: usize, column: usize) -> Option<Vec<u8>> {
        match grid.good(row, column) {
            Some(part) => Some(self.assemble(&grid.stripes[row], column, part.body(), part.hashes(), part.digests())),
            None => self.recode(grid, row).map(|mut columns| columns.swap_remove(column)),
        }
    }

    fn assemble(
        &self,
        stripe: &Stripe,
        column: usize,
        body: &[u8],
        hashes: &[Hash],
        digests: super::piece::Digests,
    ) -> Vec<u8> {
        let mut chunk = vec![0; HEADER_LEN * stripe.shape.pieces];
        self.signer.sign(stripe, column, hashes, digests, &mut chunk);
        chunk.extend_from_slice(body);
        chunk
    }

    /// Codes a stripe afresh from its data chunks, if they are all there and the result is the original.
    pub(super) fn recode(&self, grid: &Grid, row: usize) -> Option<Vec<Vec<u8>>> {
        let stripe = &grid.stripes[row];
        let data: Vec<&Part> = (0..stripe.geometry.k())
            .map(|column| grid.good(row, column))
            .collect::<Option<_>>()?;
        let mut columns = vec![vec![0; stripe.disk_len()]; stripe.geometry.width()];
        columns
            .iter_mut()
            .zip(&data)
            .for_each(|(column, part)| column[HEADER_LEN * stripe.shape.pieces..].copy_from_slice(part.body()));
        let digests = self
            .signer
            .complete(
                stripe,
                &mut columns.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
            )
            .ok()?;
        (digests == data[0].digests()).then_some(columns)
    }

    /// Rebuilds one chunk from parts of all the others, where the codec allows. The parts cannot be
    /// verified by themselves, so the result is, against the digest in the helpers' authentic headers.
    pub(super) fn repair_partially(&self, stripe: &Stripe, lost: usize) -> Option<Vec<u8>> {
        let codec = codec_of(stripe.geometry).ok()?;
        let in_file = |range: Range<usize>| stripe.body_at() + range.start as u64..stripe.body_at() + range.end as u64;
        let ranges: Arc<[Range<u64>]> = std::iter::once(stripe.at..stripe.body_at())
            .chain(codec.repair_ranges(lost)?.into_iter().map(in_file))
            .collect();
        let helpers = self
            .disks()
            .into_iter()
            .enumerate()
            .filter(|(column, _)| *column != lost);
        let helpers: Vec<(usize, Arc<Disk>)> = helpers
            .map(|(column, disk)| Some((column, disk?)))
            .collect::<Option<_>>()?;
        let ask = |(column, disk): &(usize, Arc<Disk>)| {
            let (name, ranges, meter) = (self.name.clone(), ranges.clone(), self.meter.clone());
            (
                *column,
                disk.ask(move |backend| Ok(read_ranges(backend, &name, &ranges, meter.as_deref()).0)),
            )
        };
        let tickets: Vec<(usize, Ticket<_>)> = helpers.iter().map(ask).collect();
        let width = stripe.geometry.width();
        let (mut parts, mut hashes, mut digests) = (vec![None; width], vec![Vec::new(); width], None);
        for (column, ticket) in tickets {
            let found: Vec<_> = ticket.wait().ok()?.into_iter().collect::<Result<_, Flaw>>().ok()?;
            for (row, header) in found[0].as_chunks().0.iter().enumerate() {
                digests = Some(
                    self.signer
                        .check(stripe, (column, row), header, &stated_hash(header))
                        .ok()?,
                );
                hashes[column].push(stated_hash(header));
            }
            parts[column] = Some(found[1..].concat());
        }
        let body = codec
            .repair(lost, &parts.iter().map(Option::as_deref).collect::<Vec<_>>())
            .ok()?;
        hashes[lost] = hash_each(body.chunks(stripe.piece_len()));
        let (digests, (data, parity)) = (digests?, hashes.split_at(stripe.geometry.k()));
        let sound = digests.match_data(&data.concat()) && digests.match_parity(&parity.concat());
        sound.then(|| self.assemble(stripe, lost, &body, &hashes[lost], digests))
    }
}
