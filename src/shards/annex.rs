//! The part of a head that release 1.0 does not know: what is in doubt, and what is known of room.
//! It follows the head's other fields. Only evidence or a person takes a doubt out of it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::tip::Tip;
use crate::ids::{SegmentNo, Slot};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Annex {
    pub kept: Vec<Kept>,
    /// Absent members that a person has said not to wait for. They count for no quorum until they return.
    pub written_off: Vec<Slot>,
    /// Spares whose takeover is unfinished. They become spares again if it is cancelled.
    pub stand_ins: Vec<Slot>,
    /// Each member's size when it was last in service and up to date, to reckon with while it is not.
    pub sizes: Vec<(Slot, Size)>,
    /// While the pool is short of room: the live bytes that changes may bring it to.
    pub live_limit_bytes: Option<u64>,
    /// Segments with waste punched out. A scrub would take that for damage, so they are compacted at the first chance.
    pub hollowed: Vec<SegmentNo>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    /// What the pool held there and could still write.
    pub usable_bytes: u64,
    /// Its share of its device.
    pub total_bytes: u64,
}

/// Segment files that are not deleted, although the pool may have no use for them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    pub why: Doubt,
    pub numbers: Range<SegmentNo>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    /// A commit after this one looked torn, while a shard that might have completed it gave no answer.
    Undecided(Tip),
    /// The same, and the commit has since proved to be whole.
    PassedOver(Tip),
    /// This commit could not be read, and a person chose to go on from an earlier one.
    RolledBack(Tip),
    /// The shard at this location had lost its head, so nothing says which history its files belong to.
    HeadLost(String),
}

impl Kept {
    /// Where the search for the commit that is kept begins, if one is.
    pub fn tip(&self) -> Option<&Tip> {
        match &self.why {
            Doubt::Undecided(tip) | Doubt::PassedOver(tip) | Doubt::RolledBack(tip) => Some(tip),
            Doubt::HeadLost(_) => None,
        }
    }
}

impl Annex {
    pub fn size_of(&self, slot: Slot) -> Option<Size> {
        self.sizes.iter().find(|(own, _)| *own == slot).map(|(_, size)| *size)
    }

    pub fn note_hollowed(&mut self, number: SegmentNo) {
        if !self.hollowed.contains(&number) {
            self.hollowed.push(number);
        }
    }

    pub fn keep(&mut self, kept: Kept) {
        if !self.kept.contains(&kept) {
            self.kept.push(kept);
        }
    }

    /// Whether a sweep must leave a file of this number, though no commit of this history names it. That does not
    /// protect a segment that this history has and then drops, as `keeps_for_a_commit` does.
    pub fn keeps_stray(&self, number: SegmentNo) -> bool {
        self.kept.iter().any(|kept| kept.numbers.contains(&number))
    }

    /// Whether a commit that is kept may need this segment, so that its files stay even if it is dropped.
    pub fn keeps_for_a_commit(&self, number: SegmentNo) -> bool {
        self.kept
            .iter()
            .any(|kept| kept.tip().is_some() && kept.numbers.contains(&number))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::codec::{CodecKind, Geometry};
    use crate::coding::layout::{Segment, Span, SpanKind};
    use crate::ids::{Generation, SegmentId};

    #[test]
    fn an_annex_has_the_bytes_that_the_format_gives() {
        let geometry = Geometry {
            codec: CodecKind::Rs,
            data: 1,
            parity: 1,
        };
        let segment = Segment {
            number: SegmentNo(5),
            id: SegmentId([6; 16]),
            geometry,
            arrangement: crate::coding::layout::Arrangement::Plain,
            shards: vec![Slot(0), Slot(1)],
        };
        let record = Span {
            at: 7,
            len: 8,
            kind: SpanKind::Record,
        };
        let tip = Tip {
            segment,
            record,
            generation: Generation(9),
            hash: [4; 32],
        };
        let tip_bytes = [&[5][..], &[6; 16], &[0, 1, 1, 2, 0, 1, 7, 8, 1, 9], &[4; 32]].concat();
        for (why, number, body) in [
            (Doubt::Undecided(tip.clone()), 0, tip_bytes.as_slice()),
            (Doubt::PassedOver(tip.clone()), 1, &tip_bytes),
            (Doubt::RolledBack(tip), 2, &tip_bytes),
            (Doubt::HeadLost("d".into()), 3, b"\x01d"),
        ] {
            let annex = Annex {
                kept: vec![Kept {
                    why,
                    numbers: SegmentNo(1)..SegmentNo(3),
                }],
                written_off: vec![Slot(2)],
                stand_ins: vec![Slot(4)],
                sizes: vec![(
                    Slot(5),
                    Size {
                        usable_bytes: 6,
                        total_bytes: 7,
                    },
                )],
                live_limit_bytes: Some(8),
                hollowed: vec![SegmentNo(9)],
            };
            let bytes = [&[1, number][..], body, &[1, 3, 1, 2, 1, 4, 1, 5, 6, 7, 1, 8, 1, 9]].concat();
            assert_eq!(crate::wire::decode(&bytes, "annex"), Ok(annex.clone()));
            assert_eq!(crate::wire::encode(&annex), bytes);
        }
    }
}
