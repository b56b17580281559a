//! The head: a small file, the same on every shard, with the members, the settings and the way to
//! the newest commit. A head is written only when its forerunner is on a quorum of shards.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::annex::{Annex, Kept};
use super::evidence::Fault;
use super::label::{Rejected, seal, unseal_body};
use super::tip::{CommitId, Tip};
use crate::coding::codec::Geometry;
use crate::ids::{Generation, PoolId, SegmentNo, ShardId, Slot};
use crate::keys::Keys;
use crate::wire;

pub const HEAD_FILE: &str = "head";
const HEAD_MAGIC: &[u8; 8] = b"shardfsH";
pub(super) const MAX_MEMBERS: usize = 255;
pub const DEDUP_SIZES: RangeInclusive<u32> = 4 << 10..=1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    /// Store blocks as they are
    #[default]
    None,
    /// Fast, with modest savings
    Lz4,
    /// Slower, with better savings
    Zstd,
}

/// How new data is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub geometry: Geometry,
    /// Shards beyond k that must hold a write before it counts.
    pub confirm: u8,
    pub compression: Compression,
    pub dedup_bytes: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    Spare,
    /// Gets no new segments, and leaves once its pieces are on its successor, or on other shards.
    Leaving {
        successor: Option<Slot>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub slot: Slot,
    pub id: ShardId,
    /// Where it was last seen, for messages only.
    pub location: String,
    pub role: Role,
    /// It may lack pieces of this segment and of later ones.
    pub behind: Option<SegmentNo>,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// The tip is the last commit, and the writer is at work or has crashed.
    Opened,
    /// Later commits may follow the tip in its segment.
    Writing,
    /// The tip is the last commit, and the writer left in good order.
    Closed,
}

/// How far the long jobs have come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Jobs {
    /// The segment and file offset at which an interrupted scrub resumes.
    pub scrub_from: Option<(SegmentNo, u64)>,
    pub scrubbed_at_s: Option<i64>,
    /// The last whole check found damage beyond the parity.
    pub data_lost: bool,
    pub restriping: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub pool: PoolId,
    pub sequence: u64,
    pub settings: Settings,
    pub members: Vec<Member>,
    pub next_slot: Slot,
    /// The first commit of each recent writer, oldest first.
    pub writers: Vec<CommitId>,
    /// A commit that had been acknowledged before this head was written.
    pub confirmed: Option<CommitId>,
    pub tip: Option<Tip>,
    pub phase: Phase,
    /// No segment below this one changes after this head.
    pub floor: SegmentNo,
    pub jobs: Jobs,
    /// The process that wrote this head, to name it to a second writer.
    pub owner: String,
    #[serde(skip)]
    pub annex: Annex,
}

impl Head {
    pub fn new(pool: PoolId, settings: Settings) -> Self {
        Self {
            pool,
            sequence: 0,
            settings,
            members: Vec::new(),
            next_slot: Slot(0),
            writers: Vec::new(),
            confirmed: None,
            tip: None,
            phase: Phase::Opened,
            floor: SegmentNo(0),
            jobs: Jobs::default(),
            owner: String::new(),
            annex: Annex::default(),
        }
    }

    pub fn encode(&self, keys: &Keys) -> Vec<u8> {
        if self.annex == Annex::default() {
            seal(HEAD_MAGIC, self, keys)
        } else {
            seal(HEAD_MAGIC, &(self, &self.annex), keys)
        }
    }

    pub fn decode(bytes: &[u8], keys: &Keys) -> Result<Self, Rejected> {
        let mut body = unseal_body(HEAD_MAGIC, bytes, keys)?;
        let mut head: Self = wire::take(&mut body, "head").map_err(Rejected::undecodable)?;
        if !body.is_empty() {
            head.annex = wire::decode(body, "annex").map_err(Rejected::undecodable)?;
        }
        if !head.is_sound() {
            return Err(Rejected::Damaged(Fault::Inconsistent));
        }
        Ok(head)
    }

    /// Whether its fields are within the limits that the rest of the program relies on.
    fn is_sound(&self) -> bool {
        self.members.len() <= MAX_MEMBERS
            && self.settings.geometry.codec().is_ok()
            && self
                .settings
                .dedup_bytes
                .is_none_or(|bytes| DEDUP_SIZES.contains(&bytes))
            && self.tip.as_ref().is_none_or(Tip::is_sound)
            && self.annex.kept.iter().filter_map(Kept::tip).all(Tip::is_sound)
    }

    pub fn generation(&self) -> Generation {
        self.tip.as_ref().map_or(Generation(0), |tip| tip.generation)
    }

    pub fn member(&self, slot: Slot) -> Option<&Member> {
        self.members.iter().find(|member| member.slot == slot)
    }

    pub(super) fn member_mut(&mut self, slot: Slot) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.slot == slot)
    }

    /// A shard that has been away all along can tell only by this gap that columns may have moved.
    pub(super) fn skip_slot(&mut self) {
        self.next_slot = Slot(self.next_slot.0 + 1);
    }

    pub(super) fn set_role(&mut self, slot: Slot, role: Role) {
        if let Some(member) = self.member_mut(slot) {
            member.role = role;
        }
    }

    pub(super) fn active_members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.role == Role::Active)
    }

    /// The members that hold data, which is all but the spares.
    pub fn data_members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| !member.is_spare())
    }

    /// The members that a quorum is reckoned from.
    pub fn counted(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| {
            matches!(member.role, Role::Active | Role::Leaving { successor: None })
                && !self.annex.written_off.contains(&member.slot)
        })
    }

    /// How many shards must hold a head: all but m of those that count, and at least k.
    pub fn quorum(&self) -> usize {
        let geometry = self.settings.geometry;
        self.counted().count().saturating_sub(geometry.m()).max(geometry.k())
    }
}

impl Member {
    pub(super) fn is_spare(&self) -> bool {
        self.role == Role::Spare
    }

    pub fn is_leaving(&self) -> bool {
        matches!(self.role, Role::Leaving { .. })
    }

    /// Moves its stale mark back to `from`, unless it is there or earlier already. A spare lacks nothing.
    pub fn fall_behind(&mut self, from: SegmentNo) {
        if !self.is_spare() {
            self.behind = Some(self.behind.map_or(from, |behind| behind.min(from)));
        }
    }

    /// Whether it may never have been given all its pieces of `segment`.
    pub fn lags_at(&self, segment: SegmentNo) -> bool {
        self.behind.is_some_and(|from| from <= segment)
    }
}
