//! Fetches pieces into the cache before they are wanted. Each disk gets its share as long runs in the order of its
//! file, and nobody waits for the slowest. Whatever fails here is tried again by the read that wants it.

use std::ops::Range;
use std::sync::{Arc, Weak};

use super::Reader;
use super::load::{Loaded, PieceAt, is_direct, pieces_in, wants_of};
use crate::backend::Backend;
use crate::backend::demand::InDemand;
use crate::backend::disk::Disk;
use crate::coding::layout::{RUN_LEN, Segment, Span};
use crate::error::Dismiss;
use crate::stripe::cache::Need;
use crate::stripe::fetch::Source;

/// Keeps the bytes that are being fetched from being deleted.
pub type Hold = Arc<()>;

/// Part of a span that is likely to be read soon.
pub struct Stretch {
    pub span: Span,
    pub range: Range<u64>,
    /// How much of the span has reached the shards.
    pub written_len: u64,
}

/// Pieces that the cache expects. Reads may be waiting for them, so the cache hears whatever becomes of this.
struct Expected {
    reader: Arc<Reader>,
    source: Arc<Source>,
    pieces: Vec<PieceAt>,
    /// A disk may hang for good, so the job on its thread must not hold deletions up.
    hold: Weak<()>,
}

impl Drop for Expected {
    fn drop(&mut self) {
        let keys = self.pieces.iter().map(|piece| piece.key(&self.source.segment));
        self.reader.cache.give_up(keys);
    }
}

impl Expected {
    fn queue_on(self, disk: &Arc<Disk>, column: usize) {
        let in_demand = disk.demand.note();
        // Nobody waits for the ticket: the cache tells of the outcome.
        disk.ask_in_bulk(move |backend| {
            let _in_demand = in_demand;
            self.read_directly(backend, column);
            Ok(())
        });
    }

    /// Reads the pieces, which are all in one column, on that disk's own thread.
    fn read_directly(self, backend: &dyn Backend, column: usize) {
        let wants = wants_of(&self.pieces);
        let fetched = self.source.column_reader().read(backend, column, &wants);
        let mut loaded = Loaded::default();
        let mut is_whole = true;
        for (want, answer) in wants.iter().zip(&fetched.answers) {
            match answer {
                Ok(part) => loaded.add_part(&self.source.segment, want.stripe, column, part),
                // The load below asks again, and blames the shard if the flaw stays.
                Err(_) => is_whole = false,
            }
        }
        let Source { set, segment, .. } = &*self.source;
        // Once the hold has lapsed, the file may have been deleted, and a failure says nothing against the shard.
        if let Some(failure) = &fetched.failure
            && let Some(_hold) = self.hold.upgrade()
        {
            set.read_failed(segment.shards[column], segment.number, failure);
        }
        if is_whole {
            self.reader.note_read(segment, wants.iter().map(|want| want.stripe));
            self.reader.cache.deliver(&loaded.pieces, Need::Perhaps);
        } else {
            self.load_behind(Vec::new());
        }
    }

    /// Has the pieces loaded as a read would, with a decode if need be.
    fn load_behind(self, in_demand: Vec<InDemand>) {
        let reader = self.reader.clone();
        reader.readahead.run(move || {
            let _in_demand = in_demand;
            let Some(_hold) = self.hold.upgrade() else { return };
            let loaded = self.reader.load(&self.source, self.pieces.clone(), Need::Perhaps);
            self.reader.cache.deliver(&loaded.pieces, Need::Perhaps);
        });
    }
}

/// The pieces of a stretch. A long one is likely to go on, so it ends where its last disk's run does.
fn pieces_of(source: &Source, stretch: &Stretch, disks: &[Option<Arc<Disk>>]) -> Vec<PieceAt> {
    let Stretch {
        span,
        range,
        written_len,
    } = stretch;
    let mut range = range.clone();
    if range.end - range.start >= RUN_LEN as u64 / 2 {
        if disks.iter().any(Option::is_none) {
            // A decode reads the rest of each band anyway.
            range = source.layout.whole_bands(*span, range);
        } else {
            range.end = source.layout.end_of_run(*span, range.end - 1);
        }
    }
    range.end = range.end.min(*written_len);
    pieces_in(source.layout, *span, range).collect()
}

/// Cuts pieces that are in the order of the files into groups that are one run on each disk.
fn in_runs(pieces: &[PieceAt]) -> Vec<Vec<PieceAt>> {
    let mut runs = Vec::new();
    let mut run: Vec<PieceAt> = Vec::new();
    let mut run_bytes = 0;
    for of_stripe in pieces.chunk_by(|a, b| a.stripe.at == b.stripe.at) {
        let stripe = of_stripe[0].stripe;
        let is_apart = run
            .last()
            .is_some_and(|last| stripe.at > last.stripe.at + RUN_LEN as u64);
        if run_bytes >= RUN_LEN || is_apart {
            runs.push(std::mem::take(&mut run));
            run_bytes = 0;
        }
        run.extend(of_stripe);
        run_bytes += stripe.disk_len();
    }
    if !run.is_empty() {
        runs.push(run);
    }
    runs
}

impl Reader {
    /// Starts loading stretches of a segment into the cache.
    pub fn prefetch(self: &Arc<Self>, segment: &Arc<Segment>, stretches: &[Stretch], hold: &Hold) {
        let Some(source) = Source::new(&self.set, segment, None).ok_because("a read of this segment reports it") else {
            return;
        };
        let source = Arc::new(source);
        let disks = source.disks();
        let is_direct = is_direct(&source, &disks);
        let mut pieces = Vec::new();
        for stretch in stretches {
            pieces.extend(pieces_of(&source, stretch, &disks));
        }
        pieces.sort_unstable_by_key(PieceAt::place);
        pieces.dedup_by_key(|piece| piece.place());

        let mut by_column = vec![Vec::new(); disks.len()];
        let mut to_decode = Vec::new();
        for of_stripe in pieces.chunk_by(|a, b| a.stripe.at == b.stripe.at) {
            if of_stripe.iter().all(|piece| is_direct[piece.column]) {
                for piece in of_stripe {
                    by_column[piece.column].push(*piece);
                }
            } else {
                to_decode.extend(of_stripe);
            }
        }
        for (column, (pieces, disk)) in by_column.iter().zip(&disks).enumerate() {
            let Some(disk) = disk else { continue };
            for run in in_runs(pieces) {
                if let Some(expected) = self.expect(&source, run, Some(disk), hold) {
                    expected.queue_on(disk, column);
                }
            }
        }
        for run in in_runs(&to_decode) {
            if let Some(expected) = self.expect(&source, run, None, hold) {
                expected.load_behind(source.note_demand(0..disks.len()));
            }
        }
    }

    /// Tells the cache to expect those of the pieces that it lacks, if there are any.
    fn expect(
        self: &Arc<Self>,
        source: &Arc<Source>,
        mut pieces: Vec<PieceAt>,
        disk: Option<&Arc<Disk>>,
        hold: &Hold,
    ) -> Option<Expected> {
        self.cache.expect(&mut pieces, |piece| piece.key(&source.segment), disk);
        if pieces.is_empty() {
            return None;
        }
        Some(Expected {
            reader: self.clone(),
            source: source.clone(),
            pieces,
            hold: Arc::downgrade(hold),
        })
    }
}
