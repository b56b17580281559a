//! What the head says of commits: who writes them, where the newest is, and which have been acknowledged.
//! A commit is acknowledged only when a recovery would find it from a head that is on a quorum.

use super::head::{Head, Phase};
use super::set::ShardSet;
use super::tip::{CommitId, Tip};
use crate::coding::codec::Geometry;
use crate::error::Result;
use crate::ids::Generation;

/// What a new writer builds on.
pub enum Footing {
    /// The pool has no commit yet.
    Empty,
    /// The commit that the head led to.
    Newest(Tip),
    /// A commit that a person has gone back to. The head keeps its tip until the first new commit.
    Earlier,
}

impl Head {
    fn point_at(&mut self, commit: CommitId, tip: Tip) {
        self.note_writer(commit);
        self.tip = Some(tip);
        self.phase = Phase::Writing;
    }
}

impl ShardSet {
    /// Makes this process the pool's writer, and its footing the pool's state for good.
    ///
    /// A shard that is away may hold a head that a crashed writer had only begun to hand out. Once
    /// the head we found is on a quorum, such a head is at most one ahead, so two more outrank it.
    pub fn take_over(&self, owner: String, footing: Footing) -> Result<()> {
        self.require_writable_quorum()?;
        self.distribute(&self.head(Head::clone))?;
        self.publish(|head| {
            head.owner = owner;
            match footing {
                Footing::Empty => head.phase = Phase::Opened,
                Footing::Newest(tip) => {
                    head.phase = Phase::Opened;
                    head.tip = Some(tip);
                }
                Footing::Earlier => {}
            }
        })?;
        self.publish_afresh()?;
        self.mend_papers();
        Ok(())
    }

    /// The name of a commit that this process has made.
    pub fn own_commit(&self, generation: Generation) -> CommitId {
        CommitId {
            writer: self.writer,
            generation,
        }
    }

    /// Has the next head point at a durable record, which a recovery finds from the present head too.
    pub fn note_tip(&self, tip: Tip) {
        let commit = self.own_commit(tip.generation);
        self.amend(|head| head.point_at(commit, tip));
    }

    /// Returns once a quorum holds a head that points at a durable record.
    pub fn publish_tip(&self, tip: Tip) -> Result<()> {
        let commit = self.own_commit(tip.generation);
        self.publish(|head| head.point_at(commit, tip))
    }

    /// Has the next head name a commit that no history of this pool may lack.
    pub fn note_acknowledged(&self, commit: CommitId) {
        self.amend(|head| head.confirmed = Some(commit));
    }

    /// Tells the next writer that no commit follows the tip.
    pub fn publish_closed(&self) -> Result<()> {
        // A shard that is one head short passes as current, so that head too must follow the last commit.
        self.publish_afresh()?;
        self.publish(|head| head.phase = Phase::Closed)
    }

    /// Gives a head that was made up for reading the geometry of the commit that has been found.
    pub fn assume_geometry(&self, geometry: Geometry) {
        self.amend(|head| head.settings.geometry = geometry);
    }
}
