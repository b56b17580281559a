//! Fetches a segment's chunks from their shards. Each comes back good, proven bad or not answered for, and
//! a stripe that is short is asked for again before anyone hears of it.

use std::io;
use std::sync::Arc;

use super::grid::{Answer, Grid, Want, verify};
use super::piece::{Outline, Signer};
use super::ranges::{Meter, read_header, read_ranges};
use crate::backend::Backend;
use crate::backend::demand::InDemand;
use crate::backend::disk::{Disk, Ticket};
use crate::coding::layout::{HEADER_LEN, Layout, Segment};
use crate::error::{Dismiss, Result};
use crate::shards::evidence::{Fault, Flaw};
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

/// What a shard answered to a request.
pub(super) struct Fetched {
    /// One for each want.
    pub answers: Vec<Answer>,
    pub failure: Option<ReadError>,
}

/// What a disk's thread needs to read a segment's file.
pub(super) struct ColumnReader {
    signer: Signer,
    name: Arc<str>,
    meter: Option<Arc<Meter>>,
}

impl ColumnReader {
    /// Reads and verifies wants that are in the order of the file.
    pub fn read(&self, backend: &dyn Backend, column: usize, wants: &[Want]) -> Fetched {
        let ranges: Vec<_> = wants.iter().flat_map(Want::file_ranges).collect();
        let found = read_ranges(backend, &self.name, &ranges, self.meter.as_deref());
        Fetched {
            answers: verify(&self.signer, column, wants, &found.ranges),
            failure: found.failure,
        }
    }
}

/// A request for some of a column.
struct Pending {
    column: usize,
    want_count: usize,
    /// `None` if nothing is wanted, or the shard cannot be read.
    ticket: Option<Ticket<Fetched>>,
}

type Wait = fn(Ticket<Fetched>) -> io::Result<Fetched>;

/// Puts the columns of remote shards last.
fn local_first(columns: &mut [usize], disks: &[Option<Arc<Disk>>]) {
    columns.sort_by_key(|column| disks[*column].as_ref().is_some_and(|disk| disk.is_remote()));
}

fn whole_chunks(grid: &Grid, indices: &[usize]) -> Vec<Want> {
    indices
        .iter()
        .map(|index| Want::whole_chunk(grid.stripes[*index]))
        .collect()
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

    /// The disk of each column's shard, where it can be read.
    pub(super) fn disks(&self) -> Vec<Option<Arc<Disk>>> {
        self.segment
            .shards
            .iter()
            .map(|slot| self.set.readable(*slot))
            .collect()
    }

    /// Counts as a user's request to the shards of some columns, until it is dropped.
    pub(super) fn note_demand(&self, columns: impl Iterator<Item = usize>) -> Vec<InDemand> {
        let disks = columns.filter_map(|column| self.set.readable(self.segment.shards[column]));
        disks.filter_map(|disk| disk.demand.note()).collect()
    }

    pub(super) fn column_reader(&self) -> ColumnReader {
        ColumnReader {
            signer: self.signer.clone(),
            name: self.name.clone(),
            meter: self.meter.clone(),
        }
    }

    /// Has the disk's own thread read and verify some of a column.
    pub(super) fn request(&self, disk: &Arc<Disk>, column: usize, wants: Vec<Want>) -> Ticket<Fetched> {
        let reader = self.column_reader();
        disk.ask(move |backend| Ok(reader.read(backend, column, &wants)))
    }

    /// Fetches each column's wants, and returns each column's answers.
    pub(super) fn fetch(&self, wants: Vec<Vec<Want>>) -> Vec<Vec<Answer>> {
        let wanted_bytes: usize = wants.iter().flatten().map(Want::body_len).sum();
        let wait: Wait = if wanted_bytes <= SMALL_BYTES {
            Ticket::wait_eagerly
        } else {
            Ticket::wait
        };
        // Every shard is asked before any is waited for, so that they all read at once.
        let mut requests = Vec::with_capacity(wants.len());
        for (column, wants) in wants.into_iter().enumerate() {
            requests.push(self.ask_shard(column, wants));
        }
        requests
            .into_iter()
            .map(|request| self.answers_to(request, wait))
            .collect()
    }

    fn ask_shard(&self, column: usize, wants: Vec<Want>) -> Pending {
        let mut pending = Pending {
            column,
            want_count: wants.len(),
            ticket: None,
        };
        if !wants.is_empty()
            && let Some(disk) = self.set.readable(self.segment.shards[column])
        {
            pending.ticket = Some(self.request(&disk, column, wants));
        }
        pending
    }

    /// Waits for an answer to each want of a request, and counts a failed read against the shard.
    fn answers_to(&self, request: Pending, wait: Wait) -> Vec<Answer> {
        let unanswered = || vec![Err(Flaw::NoAnswer); request.want_count];
        let Some(ticket) = request.ticket else {
            return unanswered();
        };
        let fetched = match wait(ticket) {
            Ok(fetched) => fetched,
            Err(error) => Fetched {
                answers: unanswered(),
                failure: Some(ReadError { at: 0, error }),
            },
        };
        if let Some(failure) = &fetched.failure {
            self.set
                .read_failed(self.segment.shards[request.column], self.segment.number, failure);
        }
        fetched.answers
    }

    /// Fetches the columns that `pick` names for each stripe. Returns how many chunks it named.
    pub(super) fn fill(&self, grid: &mut Grid, pick: impl Fn(&Grid, usize) -> Vec<usize>) -> usize {
        let mut indices_by_column = vec![Vec::new(); self.segment.shards.len()];
        for index in grid.indices() {
            for column in pick(grid, index) {
                indices_by_column[column].push(index);
            }
        }
        let wants = indices_by_column
            .iter()
            .map(|indices| whole_chunks(grid, indices))
            .collect();
        for (column, answers) in self.fetch(wants).into_iter().enumerate() {
            for (index, answer) in indices_by_column[column].iter().zip(answers) {
                grid.cells[*index][column] = Some(answer);
            }
        }
        indices_by_column.iter().map(Vec::len).sum()
    }

    /// Fetches until each stripe has k good chunks or none is left to try. Local shards go first.
    pub(super) fn gather(&self, grid: &mut Grid) {
        let disks = self.disks();
        let mut order: Vec<usize> = (0..disks.len()).filter(|column| disks[*column].is_some()).collect();
        local_first(&mut order, &disks);
        let next_to_try = |grid: &Grid, index: usize| {
            let lacking = self.segment.geometry.k().saturating_sub(grid.good_count(index));
            let untried = order.iter().copied().filter(|column| !grid.is_asked(index, *column));
            untried.take(lacking).collect()
        };
        loop {
            let asked = self.fill(grid, next_to_try);
            if asked == 0 {
                break;
            }
        }
        self.try_harder(grid);
    }

    /// For the stripes that are short of k good chunks, asks the silent shards once more, and then the retired ones.
    pub(super) fn try_harder(&self, grid: &mut Grid) {
        if !grid.indices().any(|index| grid.is_short(index)) {
            return;
        }
        self.fill(grid, |grid, index| {
            if grid.is_short(index) {
                grid.unanswered(index).collect()
            } else {
                Vec::new()
            }
        });
        for disk in self.set.retired() {
            // Nothing records which column it held, and only the right one will verify.
            for column in 0..self.segment.shards.len() {
                self.fill_from_retired(grid, &disk, column);
            }
        }
    }

    /// Asks a retired shard for one column of the short stripes. It owes nothing, so only its good answers count.
    fn fill_from_retired(&self, grid: &mut Grid, disk: &Arc<Disk>, column: usize) {
        let is_wanted = |index: &usize| grid.is_short(*index) && grid.good(*index, column).is_none();
        let indices: Vec<usize> = grid.indices().filter(is_wanted).collect();
        let request = self.request(disk, column, whole_chunks(grid, &indices));
        let Some(fetched) = request.wait().ok_because("a retired shard owes nothing") else {
            return;
        };
        for (index, answer) in indices.into_iter().zip(fetched.answers) {
            if answer.is_ok() {
                grid.cells[index][column] = Some(answer);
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
        local_first(&mut order, &disks);
        let mut flaws = vec![Flaw::NoAnswer; disks.len()];
        for column in order {
            match self.outline_in(column, at) {
                Ok(outline) => return Ok(outline),
                Err(flaw) => flaws[column] = flaw,
            }
        }
        for disk in self.set.retired() {
            let header = read_header(&disk, self.name.clone(), at).ok_because("a retired shard owes nothing");
            if let Some(header) = header
                && let Some(outline) = self.signer.outline(at, &header)
            {
                return Ok(outline);
            }
        }
        Err(flaws)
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
        for slot in &self.segment.shards {
            let Some(disk) = self.set.writable(*slot).filter(|disk| disk.is_remote()) else {
                continue;
            };
            let name = self.name.clone();
            if let Err(error) = disk.change(move |backend| backend.settle(&name)).wait() {
                log::debug!("shard {}: cannot merge objects: {error}", disk.location);
            }
        }
    }

    /// Has every shard forget what it has cached of the segment.
    pub fn evict(&self) {
        let mut tickets = Vec::new();
        for slot in &self.segment.shards {
            // One that is in service and hung is asked too, so that it fails below.
            if let Some(disk) = self.set.readable(*slot).or_else(|| self.set.writable(*slot)) {
                tickets.push((*slot, self.evict_from(&disk)));
            }
        }
        for (slot, ticket) in tickets {
            // A shard that was hung may answer the next read, and from its cache.
            if let Err(error) = ticket.wait() {
                self.set.fail(slot, &error);
            }
        }
    }

    pub(super) fn evict_from(&self, disk: &Arc<Disk>) -> Ticket<()> {
        let name = self.name.clone();
        disk.ask(move |backend| {
            backend.evict(&name);
            Ok(())
        })
    }
}
