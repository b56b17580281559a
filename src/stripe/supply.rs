//! Gives a shard one column of a segment, and makes the proof that it has it: each chunk was found good
//! there or written there, and then flushed, with no setback on that shard in between.

use std::collections::BTreeSet;

use super::fetch::Source;
use super::grid::Grid;
use super::mend::{Mender, Rebuilt};
use crate::backend::Backend;
use crate::coding::layout::{Segment, Stripe};
use crate::error::Result;
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::{Consent, Flaw, Outlook};
use crate::shards::health::Watch;
use crate::shards::room::SCANT_BYTES;
use crate::shards::set::{ShardSet, TroubleKind};

/// A column on its way to a shard.
pub struct Delivery<'a> {
    source: &'a Source,
    column: usize,
    target: Watch,
    /// The shard has a file of the segment, which must be flushed.
    has_file: bool,
    /// A chunk could not be rebuilt, and nobody needs it.
    left_out_waste: bool,
    /// Shards that gave no answer about a stripe that cannot be rebuilt without them.
    awaited: BTreeSet<Slot>,
}

/// Proof that a shard durably holds every chunk of a column that anyone needs and that can ever be had.
pub struct WholeColumn {
    segment: Segment,
    column: usize,
    target: Watch,
}

/// A column that a shard durably holds, but for chunks that wait for an answer from other shards.
pub struct PartColumn {
    pub awaited: BTreeSet<Slot>,
    rest: WholeColumn,
}

pub enum Supplied {
    Whole(WholeColumn),
    Waiting(PartColumn),
}

/// The segments that a stale shard has yet to be shown to hold.
pub struct Arrears {
    watch: Watch,
    owed: BTreeSet<SegmentNo>,
}

impl<'a> Delivery<'a> {
    pub fn begin(source: &'a Source, column: usize, target: Slot) -> Result<Self> {
        source.set.check_writable()?;
        let target = source.set.watch(target).ok_or_else(|| source.out_of_service(target))?;
        // The cache may still show writes that an earlier failure kept from the medium.
        let name = source.name.clone();
        let evict = target.disk().ask(move |backend| {
            backend.evict(&name);
            Ok(())
        });
        if let Err(error) = evict.wait() {
            source.set.fail(target.slot(), &error);
        }
        Ok(Self {
            source,
            column,
            target,
            has_file: false,
            left_out_waste: false,
            awaited: BTreeSet::new(),
        })
    }

    /// Takes the target out of service until it has room, rather than fill it to its last byte.
    fn check_room(&self, bytes: u64) -> Result<()> {
        let (set, slot, wanted_bytes) = (&self.source.set, self.target.slot(), bytes + SCANT_BYTES);
        if bytes == 0 {
            return Ok(());
        }
        let look = move |backend: &dyn Backend| match backend.space()? {
            // The sweep before this may have deleted files whose blocks are not free yet.
            Some(space) if space.utmost_bytes() < wanted_bytes => {
                backend.hasten_freeing();
                backend.space()
            }
            space => Ok(space),
        };
        match self.target.disk().ask(look).wait() {
            Ok(space) if space.is_none_or(|space| space.utmost_bytes() >= wanted_bytes) => return Ok(()),
            Ok(_) => {
                let reason = "No space left on its disk for the pieces that it lacks".into();
                set.take_out(slot, TroubleKind::Full { wanted_bytes }, reason);
            }
            Err(error) => set.fail(slot, &error),
        }
        Err(self.source.out_of_service(slot))
    }

    /// A grid of the stripes whose chunks the target lacks. If it is the column's holder, the grid has its answers.
    fn lacking(&mut self, stripes: Vec<Stripe>) -> Result<Grid> {
        let (source, slot) = (self.source, self.target.slot());
        let wants = stripes.iter().map(|stripe| (*stripe, 0..stripe.shape.pieces)).collect();
        let (answers, failure) = source
            .request(self.target.disk(), self.column, wants)
            .wait()
            .map_err(|error| {
                source.set.fail(slot, &error);
                source.out_of_service(slot)
            })?;
        if let Some(failure) = failure {
            source.set.read_failed(slot, source.segment.number, &failure);
        }
        self.has_file |= answers.iter().any(|answer| answer.is_ok());
        let (stripes, flaws): (Vec<Stripe>, Vec<Flaw>) = stripes
            .into_iter()
            .zip(answers)
            .filter_map(|(stripe, answer)| Some((stripe, answer.err()?)))
            .unzip();
        let absent = stripes.iter().zip(&flaws).filter(|(_, flaw)| **flaw == Flaw::MISSING);
        self.check_room(absent.map(|(stripe, _)| stripe.disk_len() as u64).sum())?;
        let mut grid = Grid::new(stripes);
        if source.segment.shards[self.column] == slot {
            for (cells, flaw) in grid.cells.iter_mut().zip(flaws) {
                cells[self.column] = Some(Err(flaw));
            }
        }
        Ok(grid)
    }

    /// Gives the target its chunk of each stripe, and leaves alone those that it has. A chunk that cannot be
    /// rebuilt matters only if its stripe `is_needed`.
    pub fn supply(&mut self, stripes: Vec<Stripe>, is_needed: impl Fn(&Stripe) -> bool) -> Result<()> {
        let (source, column) = (self.source, self.column);
        source.set.check_writable()?;
        let mut grid = self.lacking(stripes)?;
        source.fill(&mut grid, |grid, row| {
            if grid.cells[row][column].is_none() {
                vec![column]
            } else {
                Vec::new()
            }
        });

        let mut rebuilt: Vec<Rebuilt> = Vec::new();
        let mut rest = Grid::new(Vec::new());
        for (row, stripe) in grid.stripes.iter().enumerate() {
            match source
                .chunk_of(&grid, row, column)
                .or_else(|| source.repair_partially(stripe, column))
            {
                Some(chunk) => rebuilt.push((stripe.at, chunk)),
                None => {
                    rest.stripes.push(*stripe);
                    rest.cells.push(grid.cells[row].clone());
                }
            }
        }
        source.gather(&mut rest);
        let rotten = self.rot_in(&rest);
        rest.decode();
        for (row, stripe) in rest.stripes.iter().enumerate() {
            match (source.chunk_of(&rest, row, column), rest.outlook(row)) {
                (Some(chunk), _) => rebuilt.push((stripe.at, chunk)),
                (None, _) if !is_needed(stripe) => self.left_out_waste = true,
                (None, Outlook::Undecided) => {
                    self.awaited
                        .extend(rest.unanswered(row).map(|column| source.segment.shards[column]));
                }
                (None, Outlook::Lost | Outlook::Readable) => source.set.note_loss(),
            }
        }
        if !rebuilt.is_empty() {
            rebuilt.sort_by_key(|(at, _)| *at);
            self.has_file = true;
            source.store(&self.target, rebuilt)?;
        }
        if !rotten.is_empty() {
            // What cannot be mended, or not durably, marks its shard stale.
            let mender = Mender::new(source);
            mender.mend(rotten.into_iter().filter(is_needed).collect());
            mender.flush();
        }
        Ok(())
    }

    /// Blames the other shards for the bad chunks that they should have had, and returns those stripes.
    fn rot_in(&self, grid: &Grid) -> Vec<Stripe> {
        let (set, segment, mut rotten) = (&self.source.set, &self.source.segment, Vec::new());
        for (row, stripe) in grid.stripes.iter().enumerate() {
            for (column, flaw) in grid.flaws(row) {
                let slot = segment.shards[column];
                if let Flaw::Bad(fault) = flaw
                    && slot != self.target.slot()
                    && !set.lags_at(slot, segment.number)
                {
                    set.blame(slot, segment.number, fault, 1);
                    rotten.push(*stripe);
                }
            }
        }
        rotten.dedup();
        rotten
    }

    /// Notes that the segment's map gave no answer, so that its other stripes are yet to be supplied.
    pub fn wait_for_map(&mut self) {
        if self.awaited.is_empty() {
            // Whichever shard was silent has answered since.
            self.awaited.extend(&self.source.segment.shards);
        }
    }

    pub fn has_left_out_waste(&self) -> bool {
        self.left_out_waste
    }

    /// Flushes. Call it once every stripe of the segment has been supplied.
    pub fn finish(self) -> Result<Supplied> {
        if self.has_file {
            self.source.flush(&self.target)?;
        } else if !self.source.set.has_stayed(&self.target) {
            return Err(self.source.out_of_service(self.target.slot()));
        }
        let whole = WholeColumn {
            segment: Segment::clone(&self.source.segment),
            column: self.column,
            target: self.target,
        };
        if self.awaited.is_empty() {
            Ok(Supplied::Whole(whole))
        } else {
            Ok(Supplied::Waiting(PartColumn {
                awaited: self.awaited,
                rest: whole,
            }))
        }
    }
}

impl PartColumn {
    /// Counts the chunks that could not be had as lost.
    pub fn give_up(self, set: &ShardSet, _: Consent) -> WholeColumn {
        set.note_loss();
        self.rest
    }
}

impl WholeColumn {
    /// The segment as it was, and as it is with the column on its new shard.
    pub fn into_move(self) -> (Segment, Segment) {
        let mut moved = self.segment.clone();
        moved.shards[self.column] = self.target.slot();
        (self.segment, moved)
    }
}

impl Arrears {
    /// `owed` must have every segment that the shard may lack, given that it stays in service from `watch` on.
    pub fn new(watch: Watch, owed: BTreeSet<SegmentNo>) -> Self {
        Self { watch, owed }
    }

    pub fn owed(&self) -> Vec<SegmentNo> {
        self.owed.iter().copied().collect()
    }

    /// Whether the list still holds, which it does until something befalls the shard.
    pub fn is_valid(&self, set: &ShardSet) -> bool {
        set.is_steady(&self.watch)
    }

    pub fn settle(&mut self, proof: WholeColumn) {
        if proof.target.slot() == self.watch.slot() {
            self.owed.remove(&proof.segment.number);
        }
    }

    /// Strikes off a segment that a durable commit has dropped.
    pub fn cancel(&mut self, number: SegmentNo) {
        self.owed.remove(&number);
    }

    /// Moves the shard's stale mark up to the first segment that is still owed, if the list still holds.
    pub fn record(&self, set: &ShardSet) {
        set.move_stale_mark(&self.watch, self.owed.first().copied());
    }
}
