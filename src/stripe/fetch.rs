//! Fetches a segment's chunks from their shards. Each comes back good, proven bad or not answered for, and
//! a stripe that is short is asked for again before anyone hears of it.

use std::sync::Arc;

use super::grid::{Answer, Grid, Want, verify};
use super::piece::{Outline, Signer};
use super::ranges::read_ranges;
pub use super::ranges::{Meter, read_header};
use crate::backend::disk::{Disk, Ticket};
use crate::coding::layout::{HEADER_LEN, Layout, Segment};
use crate::error::Result;
use crate::ids::Slot;
use crate::shards::evidence::Fault;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::health::ReadError;
use crate::shards::set::ShardSet;

/// Up to this much is likely to arrive sooner than a sleeping thread could be woken for it.
const SMALL_BYTES: usize = 64 << 10;

/// One segment on its shards.
pub struct Source {
    pub set: Arc<ShardSet>,
    pub segment: Arc<Segment>,
    pub layout: Layout,
    pub(super) signer: Signer,
    pub(super) name: Arc<str>,
    pub(super) meter: Option<Arc<Meter>>,
}

impl Source {
    pub fn new(set: &Arc<ShardSet>, segment: &Arc<Segment>, meter: Option<Arc<Meter>>) -> Result<Self> {
        let signer = Signer::new(set.keys().clone(), set.pool_id(), segment);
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
        self.segment
            .shards
            .iter()
            .map(|slot| self.set.readable(*slot))
            .collect()
    }

    /// Has the disk's own thread read and verify some of a column.
    pub(super) fn request(
        &self,
        disk: &Arc<Disk>,
        column: usize,
        wants: Vec<Want>,
    ) -> Ticket<(Vec<Answer>, Option<ReadError>)> {
        let (signer, name, meter) = (self.signer.clone(), self.name.clone(), self.meter.clone());
        disk.ask(move |backend| {
            let ranges = |(stripe, rows): &Want| {
                let within =
                    |base: u64, unit: usize| base + (rows.start * unit) as u64..base + (rows.end * unit) as u64;
                [
                    within(stripe.at, HEADER_LEN),
                    within(stripe.body_at(), stripe.piece_len()),
                ]
            };
            let (found, failure) = read_ranges(
                backend,
                &name,
                &wants.iter().flat_map(ranges).collect::<Vec<_>>(),
                meter.as_deref(),
            );
            Ok((verify(&signer, column, &wants, &found), failure))
        })
    }

    /// Fetches each column's wants, all columns at once.
    pub fn fetch(&self, wants: Vec<Vec<Want>>) -> Vec<Vec<Answer>> {
        let small = wants
            .iter()
            .flatten()
            .map(|(stripe, rows)| stripe.piece_len() * rows.len())
            .sum::<usize>()
            <= SMALL_BYTES;
        let ask = |(column, wants): (usize, Vec<Want>)| {
            let disk = if wants.is_empty() {
                None
            } else {
                self.set.readable(self.segment.shards[column])
            };
            (wants.len(), disk.map(|disk| self.request(&disk, column, wants)))
        };
        let tickets: Vec<_> = wants.into_iter().enumerate().map(ask).collect();
        let collect = |((count, ticket), slot): ((usize, Option<Ticket<_>>), &Slot)| {
            let (mut answers, failure): (Vec<Answer>, _) =
                match ticket.map(if small { Ticket::wait_eagerly } else { Ticket::wait }) {
                    Some(Ok(fetched)) => fetched,
                    outcome => (
                        Vec::new(),
                        outcome.and_then(Result::err).map(|error| ReadError { at: 0, error }),
                    ),
                };
            if let Some(failure) = failure {
                self.set.read_failed(*slot, self.segment.number, &failure);
            }
            answers.resize(count, Err(Flaw::NoAnswer));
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
            rows.iter()
                .zip(answers)
                .for_each(|(row, answer)| grid.cells[*row][column] = Some(answer));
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
            order
                .iter()
                .copied()
                .filter(|column| grid.cells[row][*column].is_none())
                .take(short)
                .collect()
        };
        while self.fill(grid, pick) {}
        self.try_harder(grid);
    }

    /// For the stripes that are short of k good chunks, asks the silent shards once more, and then the retired ones.
    pub(super) fn try_harder(&self, grid: &mut Grid) {
        let is_short = |grid: &Grid, row: usize| grid.outlook(row) != Outlook::Readable;
        if !(0..grid.stripes.len()).any(|row| is_short(grid, row)) {
            return;
        }
        self.fill(grid, |grid, row| {
            grid.unanswered(row).filter(|_| is_short(grid, row)).collect()
        });
        for disk in self.set.retired() {
            // Nothing records which column it held, and only the right one will verify.
            for column in 0..self.segment.shards.len() {
                let wanted = |row: &usize| is_short(grid, *row) && grid.good(*row, column).is_none();
                let rows: Vec<usize> = (0..grid.stripes.len()).filter(wanted).collect();
                let wants = rows
                    .iter()
                    .map(|row| (grid.stripes[*row], 0..grid.stripes[*row].shape.pieces))
                    .collect();
                // A retired shard owes nothing, so only its good answers count.
                let Ok((answers, _)) = self.request(&disk, column, wants).wait() else {
                    continue;
                };
                for (row, answer) in rows.into_iter().zip(answers).filter(|(_, answer)| answer.is_ok()) {
                    grid.cells[row][column] = Some(answer);
                }
            }
        }
    }

    /// What a column's shard says of the stripe that begins at `at`. It gets a second try after an error.
    fn outline_in(&self, column: usize, at: u64) -> Result<Outline, Flaw> {
        let slot = self.segment.shards[column];
        for _ in 0..2 {
            let Some(disk) = self.set.readable(slot) else { break };
            match read_header(&disk, self.name.clone(), at) {
                Ok(header) if header == [0; HEADER_LEN] => return Err(Flaw::MISSING),
                Ok(header) => return self.signer.outline(at, &header).ok_or(Flaw::Bad(Fault::Bitrot)),
                Err(error) => self
                    .set
                    .read_failed(slot, self.segment.number, &ReadError { at, error }),
            }
        }
        Err(Flaw::NoAnswer)
    }

    /// What stripe begins at `at`, according to the first shard with an authentic header there.
    /// If none has one, says for each column why not.
    pub fn outline_at(&self, at: u64) -> Result<Outline, Vec<Flaw>> {
        let disks = self.disks();
        let mut order: Vec<usize> = (0..disks.len()).collect();
        order.sort_by_key(|column| disks[*column].as_ref().is_some_and(|disk| disk.is_remote()));
        let mut flaws = vec![Flaw::NoAnswer; disks.len()];
        for column in order {
            match self.outline_in(column, at) {
                Ok(outline) => return Ok(outline),
                Err(flaw) => flaws[column] = flaw,
            }
        }
        let in_retired = |disk: &Arc<Disk>| self.signer.outline(at, &read_header(disk, self.name.clone(), at).ok()?);
        self.set.retired().iter().find_map(in_retired).ok_or(flaws)
    }

    /// The shards of some columns, for messages.
    pub fn names_of(&self, columns: impl Iterator<Item = usize>) -> String {
        let names: Vec<_> = columns
            .map(|column| self.set.name_of(self.segment.shards[column]))
            .collect();
        names.join(", ")
    }

    /// Has each remote shard merge the many small objects that commits leave.
    pub fn settle(&self) {
        for disk in self
            .segment
            .shards
            .iter()
            .filter_map(|slot| self.set.writable(*slot))
            .filter(|disk| disk.is_remote())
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
