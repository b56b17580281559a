//! Keeps a shard to one writer, with a lock object that changes hands only by conditional writes.
//! A change is acknowledged only if the lock is still this writer's after it, and a lost lock is never taken back.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;

use super::address::Fencing;
use super::bucket::{Bucket, Condition, is_conflict};
use super::claimant::{Claimant, Liveness};
use super::deadline::Deadline;
use super::fault::Fault;
use super::probe::{self, TagForm};
use super::settings::TakeOver;
use crate::error::Dismiss;

const LOCK_KEY: &str = ".shardfs-lock";
const MAX_LOCK_BYTES: usize = 4096;

/// How often a conditional write is tried again after a conflict.
const ROUNDS: usize = 4;

/// Whether an object belongs to the fence, and so is no file of the shard.
pub fn owns(key: &str) -> bool {
    key == LOCK_KEY || key.starts_with(probe::KEY_PREFIX)
}

#[derive(Clone)]
enum State {
    Unclaimed,
    /// The lock may name this claim, if a write arrived and its reply did not.
    Claiming(Claimant),
    /// The lock named this claim when it had this ETag.
    Held(Claimant, Option<String>),
    /// The lock was seen to name this other claim.
    Lost(Claimant),
}

impl State {
    fn own_claim(&self) -> Option<Claimant> {
        match self {
            Self::Claiming(own) | Self::Held(own, _) => Some(own.clone()),
            Self::Unclaimed | Self::Lost(_) => None,
        }
    }
}

/// The lock object as it was read.
struct Lock {
    /// `None` when the object is damaged.
    claimant: Option<Claimant>,
    tag: Option<String>,
}

impl Lock {
    fn names(&self, own: &Claimant) -> bool {
        self.claimant
            .as_ref()
            .is_some_and(|claimant| claimant.token == own.token)
    }
}

/// What a claim for writing sets out to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Aim {
    Take,
    /// This writer had the lock when it last looked.
    Keep,
}

/// This process's part in a shard's lock.
pub struct Fence {
    fencing: Fencing,
    take_over: TakeOver,
    /// Lock order: `claiming`, then `state`, which is never held across a request.
    claiming: Mutex<()>,
    state: Mutex<State>,
    /// The lock has been this writer's. A release does not undo that: the pool in memory is still the old one.
    has_held: AtomicBool,
    /// How the store wants `If-Match`, once it has shown that it honours conditions.
    tag_form: Mutex<Option<TagForm>>,
}

impl Fence {
    pub fn new(fencing: Fencing, take_over: TakeOver) -> Self {
        Self {
            fencing,
            take_over,
            claiming: Mutex::new(()),
            state: Mutex::new(State::Unclaimed),
            has_held: AtomicBool::new(false),
            tag_form: Mutex::new(None),
        }
    }

    /// Fails if another writer runs on this host. Writes nothing.
    pub fn admit_reader(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let Some(claimant) = read_lock(bucket, deadline)?.and_then(|lock| lock.claimant) else {
            return Ok(());
        };
        let own = self.state.lock().own_claim();
        if own.is_some_and(|own| own.token == claimant.token) {
            return Ok(());
        }
        match claimant.liveness(&Claimant::this_process()?) {
            Liveness::Running => Err(in_use(&claimant)),
            Liveness::Gone | Liveness::OutOfSight => Ok(()),
        }
    }

    /// Takes the lock, or confirms that this writer still has it.
    pub fn acquire(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let _claiming = deadline.lock(&self.claiming)?;
        let state = self.state.lock().clone();
        let (own, aim) = match state {
            // The token is new, so that a release which arrives late fails its condition.
            State::Unclaimed => (Claimant::this_process()?, Aim::Take),
            State::Claiming(own) => (own, Aim::Take),
            State::Held(own, _) => (own, Aim::Keep),
            State::Lost(winner) => return Err(taken_over(&winner)),
        };
        for round in 0..ROUNDS {
            let lock = read_lock(bucket, deadline)?;
            if let Some(lock) = &lock {
                if lock.names(&own) {
                    return self.enter(State::Held(own, lock.tag.clone()), deadline);
                }
                self.check_not_displaced(lock, &own)?;
                self.check_may_displace(lock, &own)?;
            }
            // A store that has lost the lock may be another store.
            let is_proven = lock.is_some() && self.tag_form.lock().is_some();
            if self.fencing == Fencing::On && round == 0 && !is_proven {
                let form = probe::prove_conditions(bucket, &own.token, deadline)?;
                *self.tag_form.lock() = Some(form);
            }
            if aim == Aim::Take {
                // Before the PUT, so that a release frees the lock even if the reply never comes.
                self.enter(State::Claiming(own.clone()), deadline)?;
            }
            let condition = self.condition(lock.and_then(|lock| lock.tag));
            match bucket.put(LOCK_KEY, serde_json::to_vec(&own)?.into(), condition, deadline) {
                Ok(tag) => return self.enter(State::Held(own, tag), deadline),
                Err(error) if is_conflict(&error) => {}
                Err(error) => {
                    if aim == Aim::Take && matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::StorageFull)
                    {
                        // A store that refuses this write would refuse a release too, so none is owed.
                        self.renounce();
                    }
                    return Err(error);
                }
            }
        }
        Err(io::Error::new(
            ErrorKind::ResourceBusy,
            "other writers keep changing the shard's lock",
        ))
    }

    /// Moves a claim on, unless a release has overtaken it.
    fn enter(&self, next: State, deadline: &Deadline) -> io::Result<()> {
        let mut state = self.state.lock();
        if let State::Lost(winner) = &*state {
            return Err(taken_over(winner));
        }
        // A release calls changes off before it takes `state`, so it either shows here or undoes this step.
        if deadline.is_called_off() {
            return Err(Fault::CalledOff.into());
        }
        match &next {
            State::Claiming(own) => own.register(),
            State::Held(..) => self.has_held.store(true, SeqCst),
            State::Unclaimed | State::Lost(_) => {}
        }
        *state = next;
        Ok(())
    }

    /// Gives the shard up for good if another process has had the lock since this writer did. Even a released lock
    /// shows that the shard may have changed behind this writer.
    fn check_not_displaced(&self, lock: &Lock, own: &Claimant) -> io::Result<()> {
        if let Some(claimant) = &lock.claimant
            && self.has_held.load(SeqCst)
            && !claimant.is_same_process(own)
        {
            return Err(self.lose(claimant));
        }
        Ok(())
    }

    /// Fails unless the lock's claimant is proven gone, or cannot be judged and the user allows a take-over.
    fn check_may_displace(&self, lock: &Lock, own: &Claimant) -> io::Result<()> {
        const ADVICE: &str = "run the command again with SHARDFS_TAKE_OVER=1 in the environment";
        let Some(claimant) = &lock.claimant else {
            return match self.take_over {
                TakeOver::Allowed => Ok(()),
                TakeOver::Forbidden => Err(io::Error::new(
                    ErrorKind::InvalidData,
                    format!("the shard's lock {LOCK_KEY} is damaged. If no other host writes to the pool, {ADVICE}"),
                )),
            };
        };
        match (claimant.liveness(own), self.take_over) {
            (Liveness::Gone, _) => Ok(()),
            (Liveness::Running, _) => Err(in_use(claimant)),
            (Liveness::OutOfSight, TakeOver::Allowed) => {
                log::warn!("taking over an S3 shard from {claimant}");
                Ok(())
            }
            (Liveness::OutOfSight, TakeOver::Forbidden) => Err(io::Error::new(
                ErrorKind::ResourceBusy,
                format!("the shard is locked by {claimant}. If that writer is gone, {ADVICE}"),
            )),
        }
    }

    /// Stops being the writer, at once and with no request. Returns the claim that the lock may still name.
    pub fn renounce(&self) -> Option<Claimant> {
        let mut state = self.state.lock();
        let own = state.own_claim()?;
        *state = State::Unclaimed;
        own.unregister();
        Some(own)
    }

    /// Frees the lock if it names a renounced claim. The object stays, so that a displaced writer finds out.
    pub fn free(&self, bucket: &Bucket, own: Claimant, deadline: &Deadline) -> io::Result<()> {
        let Some(lock) = read_lock(bucket, deadline)?.filter(|lock| lock.names(&own)) else {
            return Ok(());
        };
        let bytes = serde_json::to_vec(&Claimant { released: true, ..own })?;
        match bucket.put(LOCK_KEY, bytes.into(), self.condition(lock.tag), deadline) {
            Ok(_) => Ok(()),
            // The lock has changed since it was read, so it no longer holds this claim.
            Err(error) if is_conflict(&error) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Fails unless this writer held the lock when it last looked. Sends no request.
    pub fn presume(&self) -> io::Result<()> {
        self.held()?;
        Ok(())
    }

    /// Fails unless the store says that this writer holds the lock now.
    pub fn confirm(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let (own, own_tag) = self.held()?;
        let Some(lock) = read_lock(bucket, deadline)? else {
            return Err(io::Error::new(
                ErrorKind::NotConnected,
                "the shard's lock is gone: was its prefix emptied?",
            ));
        };
        let is_unchanged = self.fencing == Fencing::On && lock.tag.is_some() && lock.tag == own_tag;
        if is_unchanged || lock.names(&own) {
            return Ok(());
        }
        let Some(claimant) = lock.claimant else {
            return Err(io::Error::new(
                ErrorKind::InvalidData,
                format!("the shard's lock {LOCK_KEY} is damaged"),
            ));
        };
        // Without conditions, a release that was given up on can land on a later claim.
        if claimant.is_same_process(&own) {
            return Err(io::Error::new(
                ErrorKind::NotConnected,
                "the shard's lock names another claim of this process",
            ));
        }
        Err(self.lose(&claimant))
    }

    /// Replaces an object, whose ETag is probably `known_tag`, and returns the new ETag.
    ///
    /// The ETag is learnt before the lock is confirmed, so however long the PUT is delayed, it cannot undo
    /// what a later writer stored.
    pub fn replace(
        &self,
        bucket: &Bucket,
        key: &str,
        bytes: Bytes,
        mut known_tag: Option<String>,
        deadline: &Deadline,
    ) -> io::Result<Option<String>> {
        self.presume()?;
        for _ in 0..ROUNDS {
            let tag = match known_tag.take() {
                None if self.fencing == Fencing::On => bucket.tag(key, deadline)?,
                tag => tag,
            };
            self.confirm(bucket, deadline)?;
            match bucket.put(key, bytes.clone(), self.condition(tag), deadline) {
                Ok(tag) => {
                    self.confirm(bucket, deadline)?;
                    return Ok(tag);
                }
                Err(error) if is_conflict(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other(format!(
            "{key} keeps changing, though this writer holds the shard's lock"
        )))
    }

    fn condition(&self, tag: Option<String>) -> Condition {
        if self.fencing == Fencing::Off {
            return Condition::Always;
        }
        let Some(tag) = tag else {
            return Condition::Absent;
        };
        match *self.tag_form.lock() {
            Some(form) => form.condition(&tag),
            None => Condition::Tagged(tag),
        }
    }

    /// This writer's claim, and the lock's ETag.
    fn held(&self) -> io::Result<(Claimant, Option<String>)> {
        match &*self.state.lock() {
            State::Held(own, tag) => Ok((own.clone(), tag.clone())),
            State::Lost(winner) => Err(taken_over(winner)),
            State::Unclaimed | State::Claiming(_) => Err(io::Error::new(
                ErrorKind::PermissionDenied,
                "the shard is not claimed for writing",
            )),
        }
    }

    fn lose(&self, winner: &Claimant) -> io::Error {
        let former = std::mem::replace(&mut *self.state.lock(), State::Lost(winner.clone()));
        if let Some(own) = former.own_claim() {
            own.unregister();
        }
        taken_over(winner)
    }
}

fn in_use(claimant: &Claimant) -> io::Error {
    io::Error::new(
        ErrorKind::ResourceBusy,
        format!("the shard is in use by {claimant}, which is this host"),
    )
}

fn taken_over(winner: &Claimant) -> io::Error {
    io::Error::new(
        ErrorKind::ResourceBusy,
        format!("the shard was taken over by {winner}: unmount the pool here"),
    )
}

fn read_lock(bucket: &Bucket, deadline: &Deadline) -> io::Result<Option<Lock>> {
    match bucket.get(LOCK_KEY, MAX_LOCK_BYTES, deadline) {
        Ok(object) => Ok(Some(Lock {
            claimant: serde_json::from_slice(&object.bytes)
                .ok_because("the lock counts as damaged, which keeps writers out"),
            tag: object.tag,
        })),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
