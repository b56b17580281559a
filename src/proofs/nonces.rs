//! Remembers every byte written to a segment, across crashes and copies of a pool.
//! A segment's id and an offset are a nonce, so no such place may ever be given two contents.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::backend::sim::{Action, Event, Rack};

/// The part of a piece's header that is the same on every shard, and names the stripe's contents.
const DIGESTS: Range<usize> = 48..96;
const COLUMN: usize = 5;

#[derive(Default)]
struct Places {
    writes: Vec<(usize, Vec<u8>)>,
}

#[derive(Default)]
pub struct Ledger {
    columns: HashMap<(String, u8), Places>,
    stripes: HashMap<(String, u64), Vec<u8>>,
}

impl Ledger {
    pub fn watch(ledger: &Arc<Mutex<Self>>, rack: &Rack) {
        let ledger = ledger.clone();
        rack.observe(move |event, _| ledger.lock().note(event));
    }

    fn note(&mut self, event: &Event) {
        let Action::Write { offset } = event.action else { return };
        let Some((_, segment_id)) = event.name.rsplit_once('-') else {
            return;
        };
        self.note_stripe(segment_id, offset, event);
        self.note_column(segment_id, offset as usize, event);
    }

    /// Checks that all the pieces at one offset of a segment, on whichever disk, belong to one stripe.
    fn note_stripe(&mut self, segment_id: &str, offset: u64, event: &Event) {
        let Event { name, bytes, .. } = event;
        let digests = self
            .stripes
            .entry((segment_id.into(), offset))
            .or_insert_with(|| bytes[DIGESTS].to_vec());
        assert!(
            *digests == bytes[DIGESTS],
            "two stripes were written at byte {offset} of {name}"
        );
    }

    /// Checks that a write agrees with every earlier one that it overlaps in the same column.
    fn note_column(&mut self, segment_id: &str, at: usize, event: &Event) {
        let Event { disk, name, bytes, .. } = event;
        let places = self.columns.entry((segment_id.into(), bytes[COLUMN])).or_default();
        for (old_at, old) in &places.writes {
            let start = at.max(*old_at);
            let end = (at + bytes.len()).min(old_at + old.len());
            let same = start >= end || bytes[start - at..end - at] == old[start - old_at..end - old_at];
            assert!(
                same,
                "bytes {start}..{end} of {name} on disk {disk} were written again, differently"
            );
        }
        places.writes.push((at, bytes.to_vec()));
    }
}
