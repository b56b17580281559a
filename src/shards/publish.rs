//! Hands the head out to the shards. A head is written only when its forerunner is on a quorum, so one that
//! has missed its quorum is handed out again, under the same sequence, before the next.

use std::sync::Arc;

use super::head::{HEAD_FILE, Head};
use super::set::ShardSet;
use crate::backend::disk::Disk;
use crate::error::Result;
use crate::ids::{Generation, Slot};

/// Proof that a quorum holds a head as new as any commit that had finished when it was asked for.
/// No recovery passes over such a commit, so what it dropped is never needed again.
pub struct Published(());

impl ShardSet {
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
        let due = state.unpublished && state.writable_members().len() >= state.head.quorum();
        drop(state);
        if due { self.publish(|_| ()) } else { Ok(()) }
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

    fn hand_out(&self) -> Result<()> {
        loop {
            let mut state = self.state.lock();
            // Two heads may now share this sequence, so nothing rests on it until the next has gone out.
            let is_repeat = state.head_is_owed;
            if !is_repeat {
                state.head.sequence += 1;
            }
            state.head.floor = state.floor();
            state.urgent = is_repeat;
            state.unpublished = is_repeat;
            let head = state.head.clone();
            drop(state);

            let outcome = self.distribute(&head);
            let mut state = self.state.lock();
            state.head_is_owed = outcome.is_err();
            if outcome.is_err() {
                state.urgent = true;
                state.unpublished = true;
                return outcome;
            }
            if is_repeat {
                self.health_bell.ring();
            } else {
                state.published = head.generation();
            }
            if !state.urgent {
                return Ok(());
            }
        }
    }

    pub(super) fn distribute(&self, head: &Head) -> Result<()> {
        let (writable_members, bytes) = (self.state.lock().writable_members(), Arc::new(head.encode(&self.keys)));
        let put = |(slot, disk): &(Slot, Arc<Disk>)| {
            let bytes = bytes.clone();
            (*slot, disk.change(move |backend| backend.put(HEAD_FILE, &bytes)))
        };
        let tickets: Vec<_> = writable_members.iter().map(put).collect();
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
