//! Chooses the shards of a new segment. It goes to the emptiest, which lets disks of mixed sizes fill up
//! together. Shards that are away make up the number, and catch up later.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::label::Feature;
use super::room::{Room, Share};
use super::set::ShardSet;
use super::state::State;
use crate::coding::layout::{Arrangement, RUN_LEN, Segment};
use crate::error::{Error, Result};
use crate::ids::{SegmentId, SegmentNo, Slot};
use crate::text;

/// Shorter files are not arranged in bands. Only whole stripes can be punched out, and a band's stripes are
/// dead only when most of the band is, which a small disk cannot wait for.
const BANDED_FILE_BYTES: u64 = 4 * RUN_LEN as u64;

/// A copy of segments that are deleted once it is durable.
pub struct Replacement {
    /// The length of each of its files.
    pub file_bytes: u64,
    /// What each shard gets back when the originals go.
    pub freed_bytes: BTreeMap<Slot, u64>,
    /// What the commit that follows it will add to each file of the log.
    pub pending_bytes: u64,
}

impl State {
    /// Whether a read is better off without this shard.
    fn is_last_resort(&self, slot: Slot) -> bool {
        self.writable(slot).is_none_or(|disk| disk.is_remote())
    }

    fn arrangement_on(&self, shards: &[Slot]) -> Arrangement {
        let resorts = shards.iter().filter(|slot| self.is_last_resort(**slot)).count();
        if !self.features.allow(Feature::Bands) || self.room().file_limit < BANDED_FILE_BYTES {
            Arrangement::Plain
        } else if resorts > 0 && resorts < shards.len() {
            Arrangement::Bands
        } else {
            Arrangement::TurningBands
        }
    }

    /// A segment on the shards with the highest `rank`.
    fn place_among(&self, mut shares: Vec<Share>, number: SegmentNo, rank: impl Fn(&Share) -> u64) -> Result<Segment> {
        let geometry = self.head.settings.geometry;
        if shares.len() < geometry.width() {
            let width = text::count(geometry.width(), "shard");
            let count = shares.len();
            return Err(Error::Failed(format!(
                "{geometry} needs {width}, and the pool has {count}"
            )));
        }
        let turn = |count: usize| (number.0 % count as u64) as usize;
        let tie_break = turn(shares.len());
        shares.rotate_left(tie_break);
        shares.sort_by_key(|share| (!share.is_in_service(), Reverse(rank(share))));
        let mut shards: Vec<Slot> = shares.iter().take(geometry.width()).map(|share| share.slot).collect();
        // Parity is read only for repairs, so it takes turns, and goes to remote shards first.
        shards.sort_unstable();
        shards.rotate_left(turn(geometry.width()));
        shards.sort_by_key(|slot| self.is_last_resort(*slot));
        Ok(Segment {
            number,
            id: SegmentId::fresh()?,
            geometry,
            arrangement: self.arrangement_on(&shards),
            shards,
        })
    }
}

impl ShardSet {
    /// Whether a new segment would have all its shards.
    pub fn can_place_whole(&self) -> bool {
        let Room { geometry, shares, .. } = self.room();
        shares.iter().filter(|share| share.is_in_service()).count() >= geometry.width()
    }

    /// Places a segment of the log. `file_bytes` is what each shard has been given by now, since one burst can fill
    /// many segments between two readings of the room.
    pub fn place(&self, number: SegmentNo, file_bytes: &BTreeMap<Slot, u64>) -> Result<Segment> {
        let state = self.state.lock();
        let left_by_now = |share: &Share| {
            let given_bytes = file_bytes.get(&share.slot).copied().unwrap_or(0);
            let since_bytes = given_bytes.saturating_sub(state.held_by(share.slot));
            share.left_bytes.saturating_sub(since_bytes)
        };
        state.place_among(state.room().shares, number, left_by_now)
    }

    /// Places a copy. It may use any of a shard's room for a moment, but must not leave one low that it makes fuller.
    pub fn place_copy(&self, number: SegmentNo, copy: &Replacement) -> Result<Segment> {
        let state = self.state.lock();
        let Room {
            geometry,
            mut shares,
            floors,
            ..
        } = state.room();
        let freed = |share: &Share| copy.freed_bytes.get(&share.slot).copied().unwrap_or(0);
        shares.retain(|share| {
            let fits = share
                .now_bytes
                .is_none_or(|now| now >= copy.file_bytes + copy.pending_bytes + floors.commit);
            let ends_well =
                freed(share) >= copy.file_bytes || share.left_bytes + freed(share) >= copy.file_bytes + floors.low;
            fits && ends_well
        });
        if shares.len() < geometry.width() {
            return Err(Error::NoSpace);
        }
        state.place_among(shares, number, |share| share.left_bytes + freed(share))
    }
}
