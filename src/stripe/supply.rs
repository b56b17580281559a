//! Gives a shard one column of a segment, and makes the proof that it has it: each chunk was found good
//! there or written there, and then flushed, with no setback on that shard in between.

use std::collections::BTreeSet;
use std::io;

use super::fetch::Source;
use super::grid::{Answer, Grid, Want};
use super::mend::{Mender, Rebuilt};
use crate::backend::Backend;
use crate::coding::layout::{Segment, Stripe};
use crate::error::Result;
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::{Consent, Flaw, Outlook};
use crate::shards::health::Watch;
use crate::shards::room::SCANT_BYTES;
use crate::shards::set::ShardSet;
use crate::shards::state::TroubleKind;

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

/// Proof that a shard durably holds every chunk of a column that anyone needs, but for those that are lost
/// or that a person has given up. The head notes any such loss, which keeps the column's old shard from being emptied.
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

/// Whether a disk can take so many bytes. One that cannot tell is taken to have them.
fn has_room(backend: &dyn Backend, wanted_bytes: u64) -> io::Result<bool> {
    let fits = || {
        io::Result::Ok(
            backend
                .space()?
                .is_none_or(|space| space.utmost_bytes() >= wanted_bytes),
        )
    };
    if fits()? {
        return Ok(true);
    }
    // The sweep before this may have deleted files whose blocks are not free yet.
    backend.hasten_freeing();
    fits()
}

impl<'a> Delivery<'a> {
    pub fn begin(source: &'a Source, column: usize, target: Slot) -> Result<Self> {
        source.set.check_writable()?;
        let target = source.set.watch(target).ok_or_else(|| source.out_of_service(target))?;
        // The cache may still show writes that an earlier failure kept from the medium.
        if let Err(error) = source.evict_from(target.disk()).wait() {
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
        if bytes == 0 {
            return Ok(());
        }
        let slot = self.target.slot();
        let wanted_bytes = bytes + SCANT_BYTES;
        let request = self.target.disk().ask(move |backend| has_room(backend, wanted_bytes));
        match request.wait() {
            Ok(true) => return Ok(()),
            Ok(false) => {
                let reason = "No space left on its disk for the pieces that it lacks".into();
                self.source
                    .set
                    .take_out(slot, TroubleKind::Full { wanted_bytes }, reason);
            }
            Err(error) => self.source.set.fail(slot, &error),
        }
        Err(self.source.out_of_service(slot))
    }

    /// Gives the target its chunk of each stripe, and leaves alone those that it has. A chunk that cannot be
    /// rebuilt matters only if its stripe `is_needed`.
    pub fn supply(&mut self, stripes: Vec<Stripe>, is_needed: impl Fn(&Stripe) -> bool) -> Result<()> {
        self.source.set.check_writable()?;
        let mut lacking = self.find_lacking(stripes)?;
        self.ask_current_shard(&mut lacking);

        let mut rebuilt = Vec::new();
        let mut rest = self.rebuild_cheaply(&lacking, &mut rebuilt);
        self.source.gather(&mut rest);
        // The other shards are blamed first, because decoding replaces their bad chunks.
        let damaged = self.blame_others(&rest);
        rest.decode();
        self.rebuild_from_data(&rest, &is_needed, &mut rebuilt);
        self.write(rebuilt)?;

        if !damaged.is_empty() {
            self.mend_others(damaged.into_iter().filter(is_needed).collect());
        }
        Ok(())
    }

    /// Reads and verifies the target's chunk of each stripe.
    fn ask_target(&self, stripes: &[Stripe]) -> Result<Vec<Answer>> {
        let Source { set, segment, .. } = self.source;
        let slot = self.target.slot();
        let wants = stripes.iter().copied().map(Want::whole_chunk).collect();
        let fetched = match self.source.request(self.target.disk(), self.column, wants).wait() {
            Ok(fetched) => fetched,
            Err(error) => {
                set.fail(slot, &error);
                return Err(self.source.out_of_service(slot));
            }
        };
        if let Some(failure) = &fetched.failure {
            set.read_failed(slot, segment.number, failure);
        }
        Ok(fetched.answers)
    }

    /// A grid of the stripes whose chunks the target lacks. Fails if the target has no room for them.
    /// If the column is on the target already, the grid has its answers.
    fn find_lacking(&mut self, stripes: Vec<Stripe>) -> Result<Grid> {
        let answers = self.ask_target(&stripes)?;
        let mut lacking = Vec::new();
        let mut flaws = Vec::new();
        let mut missing_bytes = 0;
        for (stripe, answer) in stripes.into_iter().zip(answers) {
            let Err(flaw) = answer else {
                self.has_file = true;
                continue;
            };
            if flaw == Flaw::MISSING {
                missing_bytes += stripe.disk_len() as u64;
            }
            lacking.push(stripe);
            flaws.push(flaw);
        }
        self.check_room(missing_bytes)?;
        let mut grid = Grid::new(lacking);
        if self.source.segment.shards[self.column] == self.target.slot() {
            for (cells, flaw) in grid.cells.iter_mut().zip(flaws) {
                cells[self.column] = Some(Err(flaw));
            }
        }
        Ok(grid)
    }

    /// If the column is moving, fetches its chunks from the shard that has it now.
    fn ask_current_shard(&self, grid: &mut Grid) {
        self.source.fill(grid, |grid, index| {
            if grid.is_asked(index, self.column) {
                Vec::new()
            } else {
                vec![self.column]
            }
        });
    }

    /// Adds to `rebuilt` the chunks that can be copied, or repaired from parts of the others.
    /// Returns a grid of the other stripes, which take k whole chunks each.
    fn rebuild_cheaply(&self, grid: &Grid, rebuilt: &mut Vec<Rebuilt>) -> Grid {
        let mut rest = Grid::new(Vec::new());
        for (index, stripe) in grid.stripes.iter().enumerate() {
            let copy = self.source.chunk_of(grid, index, self.column);
            match copy.or_else(|| self.source.repair_partially(stripe, self.column)) {
                Some(bytes) => rebuilt.push(Rebuilt { at: stripe.at, bytes }),
                None => {
                    rest.stripes.push(*stripe);
                    rest.cells.push(grid.cells[index].clone());
                }
            }
        }
        rest
    }

    /// Blames the other shards for the bad chunks that they should have had, and returns those stripes.
    fn blame_others(&self, grid: &Grid) -> Vec<Stripe> {
        let Source { set, segment, .. } = self.source;
        let mut damaged = Vec::new();
        for (index, stripe) in grid.stripes.iter().enumerate() {
            for (column, flaw) in grid.flaws(index) {
                let slot = segment.shards[column];
                if let Flaw::Bad(fault) = flaw
                    && slot != self.target.slot()
                    && !set.lags_at(slot, segment.number)
                {
                    set.blame(slot, segment.number, fault, 1);
                    damaged.push(*stripe);
                }
            }
        }
        damaged.dedup();
        damaged
    }

    /// Adds to `rebuilt` the chunks that a decoded grid yields, and accounts for each that it does not.
    fn rebuild_from_data(&mut self, grid: &Grid, is_needed: impl Fn(&Stripe) -> bool, rebuilt: &mut Vec<Rebuilt>) {
        for (index, stripe) in grid.stripes.iter().enumerate() {
            if let Some(bytes) = self.source.chunk_of(grid, index, self.column) {
                rebuilt.push(Rebuilt { at: stripe.at, bytes });
                continue;
            }
            if !is_needed(stripe) {
                self.left_out_waste = true;
                continue;
            }
            match grid.outlook(index) {
                Outlook::Undecided => {
                    let silent = grid.unanswered(index).map(|column| self.source.segment.shards[column]);
                    self.awaited.extend(silent);
                }
                // If it is readable, its good chunks do not decode to what was written.
                Outlook::Lost | Outlook::Readable => self.source.set.note_loss(),
            }
        }
    }

    /// Writes chunks to the target, in the order of its file.
    fn write(&mut self, mut rebuilt: Vec<Rebuilt>) -> Result<()> {
        if rebuilt.is_empty() {
            return Ok(());
        }
        rebuilt.sort_by_key(|chunk| chunk.at);
        self.has_file = true;
        self.source.store(&self.target, rebuilt)
    }

    /// Mends the other shards' bad chunks. The outcome is nothing to this delivery, because what cannot be
    /// mended, or not durably, marks its own shard stale.
    fn mend_others(&self, stripes: Vec<Stripe>) {
        let mender = Mender::new(self.source);
        mender.mend(stripes);
        for (_, error) in mender.flush() {
            log::debug!("a repair is left to the shard's catch-up: {error}");
        }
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
        } else {
            self.source.check_stayed(&self.target)?;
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
