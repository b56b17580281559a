//! Tells a pool's own past from another history. A head that cannot be shown to be part of ours is never
//! overwritten, so what an absent shard needs in order to show it is not forgotten.

use super::head::{Head, Phase};
use super::tip::CommitId;
use crate::ids::{Generation, WriterId};

/// The fewest entries in a list of writers that has lost its beginning.
const SHORTEST_TRIMMED: usize = 128;
/// How many writers a head lists while every shard is up to date, and how many more while one is not.
const RECENT_WRITERS: usize = 1024;
const WRITERS_KEPT_FOR_ABSENTEES: usize = 3072;
/// Stands in the list for a run of writers that has been forgotten.
const FORGOTTEN: WriterId = WriterId([0; 16]);

pub(super) const TOO_OLD: &str = "its head is older than the history that the pool remembers, so it may hold a fork. \
    If it holds nothing that you need, empty it and use `shardfs shard replace`";

/// How a commit stands to a head's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    Ours,
    Foreign,
    /// It is from a time that the list of writers no longer covers.
    Forgotten,
}

impl Head {
    pub fn kinship(&self, commit_id: CommitId) -> Kinship {
        let Some(index) = self.writers.iter().position(|first| first.writer == commit_id.writer) else {
            if self.has_forgotten(commit_id.generation) {
                return Kinship::Forgotten;
            }
            return Kinship::Foreign;
        };
        let ours = match self.writers.get(index + 1) {
            Some(next) => commit_id.generation < next.generation,
            None => self.phase == Phase::Writing || commit_id.generation <= self.generation(),
        };
        if ours { Kinship::Ours } else { Kinship::Foreign }
    }

    /// Whether the list of writers no longer says who wrote a generation.
    fn has_forgotten(&self, generation: Generation) -> bool {
        match self.writers.iter().rfind(|first| first.generation <= generation) {
            Some(first) => first.writer == FORGOTTEN,
            None => self.writers.len() >= SHORTEST_TRIMMED,
        }
    }

    /// How the commits that `other` knows were acknowledged stand to this head's history.
    pub fn kinship_of(&self, other: &Self) -> Kinship {
        let Some(confirmed) = other.confirmed else {
            return Kinship::Ours;
        };
        match self.kinship(confirmed) {
            Kinship::Forgotten => {
                // The two may have parted in a time that is still remembered.
                let mut earlier = other
                    .writers
                    .iter()
                    .filter(|first| first.generation <= confirmed.generation);
                let parted = earlier.any(|first| first.writer != FORGOTTEN && self.kinship(*first) == Kinship::Foreign);
                if parted { Kinship::Foreign } else { Kinship::Forgotten }
            }
            known => known,
        }
    }

    /// Notes that `commit_id` is a commit of this history.
    pub fn note_writer(&mut self, commit_id: CommitId) {
        if self
            .writers
            .last()
            .is_some_and(|first| first.writer == commit_id.writer)
        {
            return;
        }
        self.writers.push(commit_id);
        let first_recent = self.writers.len().saturating_sub(RECENT_WRITERS);
        if self.members.iter().all(|member| member.behind.is_none()) {
            self.writers.drain(..first_recent);
        } else if first_recent > WRITERS_KEPT_FOR_ABSENTEES {
            // The oldest writers are those that the absent shard knew, so the gap opens in the middle.
            self.writers[WRITERS_KEPT_FOR_ABSENTEES].writer = FORGOTTEN;
            self.writers.drain(WRITERS_KEPT_FOR_ABSENTEES + 1..first_recent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::codec::{CodecKind, Geometry};
    use crate::ids::{PoolId, SegmentNo, ShardId, Slot};
    use crate::shards::head::{Compression, Member, Role, Settings};

    fn opened(mut head: Head, times: usize) -> Head {
        for _ in 0..times {
            let generation = head
                .confirmed
                .map_or(Generation(1), |commit_id| commit_id.generation.next());
            let commit_id = CommitId {
                writer: WriterId::fresh().unwrap(),
                generation,
            };
            head.note_writer(commit_id);
            head.confirmed = Some(commit_id);
        }
        head
    }

    fn mirror(openings: usize) -> Head {
        let geometry = Geometry {
            codec: CodecKind::Rs,
            data: 1,
            parity: 1,
        };
        let settings = Settings {
            geometry,
            confirm: 0,
            compression: Compression::None,
            dedup_bytes: None,
        };
        opened(
            Head {
                phase: Phase::Writing,
                ..Head::new(PoolId([1; 16]), settings)
            },
            openings,
        )
    }

    fn with_an_absentee(mut head: Head) -> Head {
        head.members.push(Member {
            slot: Slot(1),
            id: ShardId([2; 16]),
            location: String::new(),
            role: Role::Active,
            behind: Some(SegmentNo(0)),
            errors: 0,
        });
        head
    }

    #[test]
    fn a_fork_is_told_from_an_absence_at_any_age() {
        for before in [1, 5000] {
            let parting = mirror(before);
            for (here, there) in [(130, 1), (20_000, 1), (20_000, 4000), (20_000, 15_000)] {
                let ours = opened(with_an_absentee(parting.clone()), here);
                let theirs = opened(with_an_absentee(parting.clone()), there);
                assert_eq!(ours.kinship_of(&parting), Kinship::Ours);
                assert_eq!(ours.kinship_of(&theirs), Kinship::Foreign, "{before}, {here}, {there}");
                assert!(ours.writers.len() <= RECENT_WRITERS + WRITERS_KEPT_FOR_ABSENTEES + 1);
            }
        }
    }

    #[test]
    fn a_head_from_before_the_listed_writers_is_not_taken_for_ours() {
        let old = mirror(3);
        assert_eq!(opened(old.clone(), 1000).kinship_of(&old), Kinship::Ours);
        assert_eq!(opened(old.clone(), 2000).kinship_of(&old), Kinship::Forgotten);
    }
}
