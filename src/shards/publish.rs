//! Hands the head out to the shards. A head is written only when its forerunner is on a quorum, so one that
//! has missed its quorum is handed out again, under the same sequence, before the next.

use std::sync::Arc;

use super::head::{HEAD_FILE, Head};
use super::set::ShardSet;
use super::state::State;
use crate::error::Result;
use crate::guard::unlock;
use crate::ids::Generation;

/// Proof that a quorum holds a head as new as any commit that had finished when it was asked for.
/// No recovery passes over such a commit unless a person tells it to, so what it dropped is not needed again.
pub struct Published(());

/// How one handing out of the head is numbered.
#[derive(Clone, Copy)]
enum Round {
    /// The last head is on a quorum, so this one takes the next sequence.
    New,
    /// The last head missed its quorum, so this one keeps its sequence.
    Repeat,
}

impl State {
    /// Makes `head` ready to be handed out. Whatever changes it from here on calls for another round.
    fn begin_round(&mut self) -> Round {
        self.head.floor = self.floor();
        if self.head_is_owed {
            // Two heads may now share this sequence, so nothing rests on it until the next has gone out.
            self.note_urgent_change();
            return Round::Repeat;
        }
        self.head.sequence += 1;
        self.urgent = false;
        self.unpublished = false;
        Round::New
    }
}

impl ShardSet {
    /// Whether the shards must be given a new head before another commit is acknowledged.
    pub fn must_publish(&self) -> bool {
        self.state.lock().urgent
    }

    /// The newest commit that no recovery can pass over.
    pub fn published_generation(&self) -> Generation {
        self.state.lock().published
    }

    /// Publishes what `amend` has gathered, if there is anything and enough shards to take it.
    pub fn publish_amendments(&self) -> Result<()> {
        let state = self.state.lock();
        let is_due = state.unpublished && state.has_writable_quorum();
        unlock(state);
        if is_due {
            self.publish_afresh()?;
        }
        Ok(())
    }

    /// Sees to it that the shards hold the head as it stands.
    pub fn ensure_published(&self) -> Result<Published> {
        let _publishing = self.publishing.lock();
        self.check_writable()?;
        if self.state.lock().unpublished || self.must_publish() {
            self.require_writable_quorum()?;
            self.hand_out()?;
        }
        Ok(Published(()))
    }

    /// Changes the head, and returns once a quorum holds it and it names every shard that failed.
    /// If the quorum goes meanwhile this fails, and the change is published when it is back.
    pub(super) fn publish(&self, edit: impl FnOnce(&mut Head)) -> Result<()> {
        let _publishing = self.publishing.lock();
        self.check_writable()?;
        self.require_writable_quorum()?;
        edit(&mut self.state.lock().head);
        self.hand_out()
    }

    /// Publishes the head as it stands, under a new sequence.
    pub fn publish_afresh(&self) -> Result<()> {
        self.publish(|_| ())
    }

    /// Hands out heads until a quorum holds one that lacks no urgent change. The caller holds `publishing`.
    fn hand_out(&self) -> Result<()> {
        loop {
            let mut state = self.state.lock();
            let round = state.begin_round();
            let head = state.head.clone();
            unlock(state);

            let outcome = self.distribute(&head);

            let mut state = self.state.lock();
            if let Err(error) = outcome {
                state.head_is_owed = true;
                state.note_urgent_change();
                return Err(error);
            }
            state.head_is_owed = false;
            match round {
                Round::New => state.published = head.generation(),
                // The head that was owed no longer suspends the pool.
                Round::Repeat => self.health_bell.ring(),
            }
            // A shard that failed during this round has made the next one urgent.
            if !state.urgent {
                return Ok(());
            }
        }
    }

    /// Writes `head` to every writable member, and fails unless a quorum has taken it.
    pub(super) fn distribute(&self, head: &Head) -> Result<()> {
        let bytes = Arc::new(head.encode(&self.keys));
        let writable_members = self.state.lock().writable_members();
        let mut tickets = Vec::new();
        for (slot, disk) in writable_members {
            let bytes = bytes.clone();
            tickets.push((slot, disk.change(move |backend| backend.put(HEAD_FILE, &bytes))));
        }
        let mut held = 0;
        for (slot, ticket) in tickets {
            match ticket.wait() {
                Ok(()) => {
                    held += 1;
                    if let Some(health) = self.state.lock().health.get_mut(&slot) {
                        health.head_held = Some(head.sequence);
                    }
                }
                Err(error) => self.fail(slot, &error),
            }
        }
        self.require(held, head.quorum())
    }
}
