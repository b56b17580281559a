//! Checks stripes whole, and rebuilds chunks. A rebuilt chunk is byte for byte the one first written,
//! is verified before it goes out, and only ever lands on a chunk that was found bad.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::fetch::{Grid, Part, Source, read_ranges};
use super::ids::Slot;
use super::keys::{Hash, hash_each};
use super::layout::{HEADER_LEN, Stripe, codec_of};
use super::piece::{Fault, stated_hash};
use crate::backend::disk::{Disk, Ticket};
use crate::error::{Context, Result};

/// A chunk that failed its check.
#[derive(Clone, Copy, Debug)]
pub struct BadChunk {
    pub stripe: Stripe,
    pub column: usize,
    pub fault: Fault,
    /// Its stripe has too few good chunks to rebuild it.
    pub lost: bool,
    pub rewritten: bool,
}

/// A chunk's file offset, and its headers and pieces.
type Rebuilt = (u64, Vec<u8>);

impl Source {
    /// Reads and verifies every chunk of the stripes. With `mend`, rewrites the bad ones that it can;
    /// `flush` then makes that durable.
    pub fn examine(&self, stripes: Vec<Stripe>, mend: bool) -> Vec<BadChunk> {
        let width = self.segment.shards.len();
        let mut grid = Grid::new(stripes);
        self.fill(&mut grid, |_, _| (0..width).collect());
        let mut bad = Vec::new();
        for (row, cells) in grid.cells.iter().enumerate() {
            let faults =
                cells.iter().enumerate().filter_map(|(column, cell)| Some((column, *cell.as_ref()?.as_ref().err()?)));
            let lost = grid.good_count(row) < self.segment.geometry.k();
            let stripe = grid.stripes[row];
            bad.extend(faults.map(|(column, fault)| (row, BadChunk { stripe, column, fault, lost, rewritten: false })));
        }
        let mend = mend && self.set.check_writable().is_ok();
        let targets: Vec<_> =
            self.segment.shards.iter().map(|slot| self.set.writable(*slot).filter(|_| mend)).collect();
        if bad.iter().any(|(_, chunk)| targets[chunk.column].is_some()) {
            grid.decode();
        }
        let mut repairs: Vec<Vec<Rebuilt>> = vec![Vec::new(); width];
        for chunks in bad
            .chunk_by_mut(|a, b| a.0 == b.0)
            .filter(|chunks| chunks.iter().any(|(_, chunk)| targets[chunk.column].is_some()))
        {
            let mut columns = self.recode(&grid, chunks[0].0);
            for (_, chunk) in chunks {
                chunk.lost = columns.is_none();
                if let (Some(columns), Some(_)) = (&mut columns, &targets[chunk.column]) {
                    repairs[chunk.column].push((chunk.stripe.at, std::mem::take(&mut columns[chunk.column])));
                    chunk.rewritten = true;
                }
            }
        }
        for (column, repairs) in repairs.into_iter().enumerate() {
            if let Some(disk) = &targets[column]
                && self.store(self.segment.shards[column], disk, repairs).is_err()
            {
                bad.iter_mut()
                    .filter(|(_, chunk)| chunk.column == column)
                    .for_each(|(_, chunk)| chunk.rewritten = false);
            }
        }
        bad.into_iter().map(|(_, chunk)| chunk).collect()
    }

    /// Examines and mends the stripes, flushes what was rewritten, and returns what was bad.
    pub fn heal(&self, stripes: Vec<Stripe>) -> Vec<BadChunk> {
        let bad = self.examine(stripes, true);
        let columns: BTreeSet<usize> = bad.iter().filter(|chunk| chunk.rewritten).map(|chunk| chunk.column).collect();
        columns.into_iter().for_each(|column| drop(self.flush(self.segment.shards[column])));
        bad
    }

    /// Gives `target` its chunk of each stripe in `column`, leaving alone those it already has.
    /// Returns how many chunks could not be rebuilt.
    pub fn supply(&self, mut stripes: Vec<Stripe>, column: usize, target: Slot) -> Result<usize> {
        self.set.check_writable()?;
        let disk = self.set.writable(target).ok_or_else(|| "the shard being rebuilt is out of service".to_string())?;
        let wants = stripes.iter().map(|stripe| (*stripe, 0..stripe.shape.pieces)).collect();
        let own = self.request(&disk, column, wants).wait().inspect_err(|error| self.set.fail(target, error));
        let mut own = own.context(format_args!("shard {}", disk.location))?.0.into_iter();
        stripes.retain(|_| own.next().is_none_or(|answer| answer.is_err()));

        let mut grid = Grid::new(stripes);
        if self.segment.shards[column] == target {
            grid.cells.iter_mut().for_each(|cells| cells[column] = Some(Err(Fault::Missing)));
        } else {
            self.fill(&mut grid, |_, _| vec![column]);
        }
        let cheap = |row: usize| match grid.good(row, column) {
            Some(part) => Some(self.assemble(&grid.stripes[row], column, part.body(), part.hashes(), part.digests())),
            None => self.repair_partially(&grid.stripes[row], column),
        };
        let mut chunks: Vec<Option<Vec<u8>>> = (0..grid.stripes.len()).map(cheap).collect();
        let rest: Vec<usize> = (0..chunks.len()).filter(|row| chunks[*row].is_none()).collect();
        let mut decoding = Grid::new(rest.iter().map(|row| grid.stripes[*row]).collect());
        decoding.cells.iter_mut().for_each(|cells| cells[column] = Some(Err(Fault::Missing)));
        self.gather(&mut decoding);
        decoding.decode();
        for (index, row) in rest.into_iter().enumerate() {
            chunks[row] = match decoding.good(index, column) {
                Some(part) => {
                    Some(self.assemble(&grid.stripes[row], column, part.body(), part.hashes(), part.digests()))
                }
                None => self.recode(&decoding, index).map(|mut columns| columns.swap_remove(column)),
            };
        }
        let lost = chunks.iter().filter(|chunk| chunk.is_none()).count();
        let rebuilt = grid.stripes.iter().zip(chunks).filter_map(|(stripe, chunk)| Some((stripe.at, chunk?)));
        self.store(target, &disk, rebuilt.collect()).map(|()| lost)
    }

    /// Makes a shard's file of this segment durable. A shard that has no such file has nothing to flush.
    pub fn flush(&self, slot: Slot) -> Result<()> {
        let disk = self.set.writable(slot).ok_or_else(|| "a shard is out of service".to_string())?;
        let name = self.name.clone();
        match disk.change(move |backend| backend.flush(&name)).wait() {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(self.give_up(slot, &disk, &error)),
            _ => Ok(()),
        }
    }

    fn give_up(&self, slot: Slot, disk: &Disk, error: &std::io::Error) -> crate::error::Error {
        self.set.fail(slot, error);
        if self.segment.shards.contains(&slot) {
            self.set.fall_behind(slot, self.segment.number);
        }
        format!("shard {}: {error}", disk.location).into()
    }

    fn store(&self, slot: Slot, disk: &Arc<Disk>, chunks: Vec<Rebuilt>) -> Result<()> {
        let mut runs: Vec<Rebuilt> = Vec::new();
        for (at, bytes) in chunks {
            self.meter.iter().for_each(|meter| _ = meter.written_bytes.fetch_add(bytes.len() as u64, Relaxed));
            match runs.last_mut() {
                Some((start, run)) if *start + run.len() as u64 == at => run.extend_from_slice(&bytes),
                _ => runs.push((at, bytes)),
            }
        }
        if runs.is_empty() {
            return Ok(());
        }
        let name = self.name.clone();
        let written =
            disk.change(move |backend| runs.iter().try_for_each(|(at, bytes)| backend.write(&name, *at, bytes)));
        written.wait().map_err(|error| self.give_up(slot, disk, &error))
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
    fn recode(&self, grid: &Grid, row: usize) -> Option<Vec<Vec<u8>>> {
        let stripe = &grid.stripes[row];
        let data: Vec<&Part> = (0..stripe.geometry.k()).map(|column| grid.good(row, column)).collect::<Option<_>>()?;
        let mut columns = vec![vec![0; stripe.disk_len()]; stripe.geometry.width()];
        columns
            .iter_mut()
            .zip(&data)
            .for_each(|(column, part)| column[HEADER_LEN * stripe.shape.pieces..].copy_from_slice(part.body()));
        let digests =
            self.signer.complete(stripe, &mut columns.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>()).ok()?;
        (digests == data[0].digests()).then_some(columns)
    }

    /// Rebuilds one chunk from parts of all the others, where the codec allows. The parts cannot be
    /// verified by themselves, so the result is, against the digest in the helpers' authentic headers.
    fn repair_partially(&self, stripe: &Stripe, lost: usize) -> Option<Vec<u8>> {
        let codec = codec_of(stripe.geometry).ok()?;
        let in_file = |range: Range<usize>| stripe.body_at() + range.start as u64..stripe.body_at() + range.end as u64;
        let ranges: Arc<[Range<u64>]> = std::iter::once(stripe.at..stripe.body_at())
            .chain(codec.repair_ranges(lost)?.into_iter().map(in_file))
            .collect();
        let helpers = self.disks().into_iter().enumerate().filter(|(column, _)| *column != lost);
        let helpers: Vec<(usize, Arc<Disk>)> =
            helpers.map(|(column, disk)| Some((column, disk?))).collect::<Option<_>>()?;
        let ask = |(column, disk): &(usize, Arc<Disk>)| {
            let (name, ranges, meter) = (self.name.clone(), ranges.clone(), self.meter.clone());
            (*column, disk.ask(move |backend| Ok(read_ranges(backend, &name, &ranges, meter.as_deref()).0)))
        };
        let tickets: Vec<(usize, Ticket<_>)> = helpers.iter().map(ask).collect();
        let width = stripe.geometry.width();
        let (mut parts, mut hashes, mut digests) = (vec![None; width], vec![Vec::new(); width], None);
        for (column, ticket) in tickets {
            let found: Vec<_> = ticket.wait().ok()?.into_iter().collect::<Option<_>>()?;
            for (row, header) in found[0].as_chunks().0.iter().enumerate() {
                digests = Some(self.signer.check(stripe, (column, row), header, &stated_hash(header)).ok()?);
                hashes[column].push(stated_hash(header));
            }
            parts[column] = Some(found[1..].concat());
        }
        let body = codec.repair(lost, &parts.iter().map(Option::as_deref).collect::<Vec<_>>()).ok()?;
        hashes[lost] = hash_each(body.chunks(stripe.piece_len()));
        let (digests, (data, parity)) = (digests?, hashes.split_at(stripe.geometry.k()));
        let sound = digests.match_data(&data.concat()) && digests.match_parity(&parity.concat());
        sound.then(|| self.assemble(stripe, lost, &body, &hashes[lost], digests))
    }
}
