//! Keeps a shard to one writer, with a lock object that changes hands only by conditional writes.
//! A change is acknowledged only if the lock is still this writer's after it, and a lost lock is never taken back.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;

use super::bucket::{Bucket, Condition, is_conflict};
use super::claimant::{Holder, Standing};
use super::deadline::Deadline;
use super::fault::Fault;
use super::probe::{self, TagForm};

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
    Claiming(Holder),
    Held(Holder, Option<String>),
    Lost(Holder),
}

impl State {
    fn own_claim(&self) -> Option<Holder> {
        match self {
            Self::Claiming(own) | Self::Held(own, _) => Some(own.clone()),
            Self::Unclaimed | Self::Lost(_) => None,
        }
    }
}

/// The lock object as it was read.
struct Lock {
    /// `None` when the object is damaged.
    holder: Option<Holder>,
    tag: Option<String>,
}

/// This process's part in a shard's lock.
pub struct Fence {
    conditional: bool,
    take_over: bool,
    /// Lock order: `claiming`, then `state`, which is never held across a request.
    claiming: Mutex<()>,
    state: Mutex<State>,
    /// The lock has been this writer's. A release does not undo that: the pool in memory is still the old one.
    has_held: AtomicBool,
    /// How the store wants `If-Match`, once it has shown that it honours conditions.
    tag_form: Mutex<Option<TagForm>>,
}

impl Fence {
    pub fn new(conditional: bool, take_over: bool) -> Self {
        Self {
            conditional,
            take_over,
            claiming: Mutex::new(()),
            state: Mutex::new(State::Unclaimed),
            has_held: AtomicBool::new(false),
            tag_form: Mutex::new(None),
        }
    }

    /// Fails if another writer runs on this host. Writes nothing.
    pub fn admit_reader(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        match read_lock(bucket, deadline)?.and_then(|lock| lock.holder) {
            Some(holder)
                if self
                    .state
                    .lock()
                    .own_claim()
                    .is_some_and(|own| own.token == holder.token) =>
            {
                Ok(())
            }
            Some(holder) if holder.standing(&Holder::this_process()?) == Standing::Running => Err(in_use(&holder)),
            _ => Ok(()),
        }
    }

    /// Takes the lock, or confirms that this writer still has it.
    pub fn acquire(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let _claiming = deadline.lock(&self.claiming)?;
        let state = self.state.lock().clone();
        let (own, is_held) = match state {
            // The token is new, so that a release which arrives late fails its condition.
            State::Unclaimed => (Holder::this_process()?, false),
            State::Claiming(own) => (own, false),
            State::Held(own, _) => (own, true),
            State::Lost(winner) => return Err(taken_over(&winner)),
        };
        for round in 0..ROUNDS {
            let lock = read_lock(bucket, deadline)?;
            match &lock {
                None => {}
                Some(Lock {
                    holder: Some(holder),
                    tag,
                }) if holder.token == own.token => {
                    return self.enter(State::Held(own, tag.clone()), deadline);
                }
                // Even a released lock shows that the shard may have changed behind this writer.
                Some(Lock {
                    holder: Some(holder), ..
                }) if self.has_held.load(SeqCst) && !holder.is_same_process(&own) => {
                    return Err(self.lose(holder));
                }
                Some(Lock { holder, .. }) => self.may_displace(holder.as_ref(), &own)?,
            }
            // A store that has lost the lock may be another store.
            let is_proven = lock.is_some() && self.tag_form.lock().is_some();
            if self.conditional && round == 0 && !is_proven {
                let form = probe::prove_conditions(bucket, &own.token, deadline)?;
                *self.tag_form.lock() = Some(form);
            }
            if !is_held {
                self.enter(State::Claiming(own.clone()), deadline)?;
            }
            let condition = self.condition(lock.and_then(|lock| lock.tag));
            match bucket.put(LOCK_KEY, serde_json::to_vec(&own)?.into(), condition, deadline) {
                Ok(tag) => return self.enter(State::Held(own, tag), deadline),
                Err(error) if is_conflict(&error) => {}
                Err(error) => {
                    if !is_held && matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::StorageFull) {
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
            State::Claiming(own) => own.enrol(),
            State::Held(..) => self.has_held.store(true, SeqCst),
            State::Unclaimed | State::Lost(_) => {}
        }
        *state = next;
        Ok(())
    }

    fn may_displace(&self, holder: Option<&Holder>, own: &Holder) -> io::Result<()> {
        const ADVICE: &str = "run the command again with SHARDFS_TAKE_OVER=1 in the environment";
        match holder.map(|holder| (holder, holder.standing(own))) {
            Some((_, Standing::Gone)) => Ok(()),
            Some((holder, Standing::Running)) => Err(in_use(holder)),
            Some((holder, Standing::OutOfSight)) if self.take_over => {
                log::warn!("taking over an S3 shard from {holder}");
                Ok(())
            }
            Some((holder, Standing::OutOfSight)) => Err(io::Error::new(
                ErrorKind::ResourceBusy,
                format!("the shard is locked by {holder}. If that writer is gone, {ADVICE}"),
            )),
            None if self.take_over => Ok(()),
            None => Err(io::Error::new(
                ErrorKind::InvalidData,
                format!("the shard's lock {LOCK_KEY} is damaged. If no other host writes to the pool, {ADVICE}"),
            )),
        }
    }

    /// Stops being the writer, at once and with no request. Returns the claim that the lock may still name.
    pub fn renounce(&self) -> Option<Holder> {
        let mut state = self.state.lock();
        let own = state.own_claim()?;
        *state = State::Unclaimed;
        own.retire();
        Some(own)
    }

    /// Frees the lock if it names a renounced claim. The object stays, so that a displaced writer finds out.
    pub fn free(&self, bucket: &Bucket, own: Holder, deadline: &Deadline) -> io::Result<()> {
        let lock = read_lock(bucket, deadline)?;
        let Some(lock) = lock.filter(|lock| lock.holder.as_ref().is_some_and(|holder| holder.token == own.token))
        else {
            return Ok(());
        };
        let bytes = serde_json::to_vec(&Holder { released: true, ..own })?;
        match bucket.put(LOCK_KEY, bytes.into(), self.condition(lock.tag), deadline) {
            Err(error) if !is_conflict(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Fails unless this writer held the lock when it last looked. Sends no request.
    pub fn presume(&self) -> io::Result<()> {
        self.held().map(drop)
    }

    /// Fails unless the store says that this writer holds the lock now.
    pub fn confirm(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let (own, own_tag) = self.held()?;
        match read_lock(bucket, deadline)? {
            Some(Lock { tag, .. }) if self.conditional && tag.is_some() && tag == own_tag => Ok(()),
            Some(Lock {
                holder: Some(holder), ..
            }) if holder.token == own.token => Ok(()),
            // Without conditions, a release that was given up on can land on a later claim.
            Some(Lock {
                holder: Some(holder), ..
            }) if holder.is_same_process(&own) => Err(io::Error::new(
                ErrorKind::NotConnected,
                "the shard's lock names another claim of this process",
            )),
            Some(Lock {
                holder: Some(holder), ..
            }) => Err(self.lose(&holder)),
            Some(_) => Err(io::Error::new(
                ErrorKind::InvalidData,
                format!("the shard's lock {LOCK_KEY} is damaged"),
            )),
            None => Err(io::Error::new(
                ErrorKind::NotConnected,
                "the shard's lock is gone: was its prefix emptied?",
            )),
        }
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
                None if self.conditional => bucket.tag(key, deadline)?,
                tag => tag,
            };
            self.confirm(bucket, deadline)?;
            match bucket.put(key, bytes.clone(), self.condition(tag), deadline) {
                Ok(tag) => return self.confirm(bucket, deadline).map(|()| tag),
                Err(error) if is_conflict(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other(format!(
            "{key} keeps changing, though this writer holds the shard's lock"
        )))
    }

    fn condition(&self, tag: Option<String>) -> Condition {
        match (tag, *self.tag_form.lock()) {
            _ if !self.conditional => Condition::Always,
            (None, _) => Condition::Absent,
            (Some(tag), Some(form)) => form.condition(&tag),
            (Some(tag), None) => Condition::Tagged(tag),
        }
    }

    /// This writer's claim, and the lock's ETag.
    fn held(&self) -> io::Result<(Holder, Option<String>)> {
        match &*self.state.lock() {
            State::Held(own, tag) => Ok((own.clone(), tag.clone())),
            State::Lost(winner) => Err(taken_over(winner)),
            State::Unclaimed | State::Claiming(_) => Err(io::Error::new(
                ErrorKind::PermissionDenied,
                "the shard is not claimed for writing",
            )),
        }
    }

    fn lose(&self, winner: &Holder) -> io::Error {
        let former = std::mem::replace(&mut *self.state.lock(), State::Lost(winner.clone()));
        if let Some(own) = former.own_claim() {
            own.retire();
        }
        taken_over(winner)
    }
}

fn in_use(holder: &Holder) -> io::Error {
    io::Error::new(
        ErrorKind::ResourceBusy,
        format!("the shard is in use by {holder}, which is this host"),
    )
}

fn taken_over(winner: &Holder) -> io::Error {
    io::Error::new(
        ErrorKind::ResourceBusy,
        format!("the shard was taken over by {winner}: unmount the pool here"),
    )
}

fn read_lock(bucket: &Bucket, deadline: &Deadline) -> io::Result<Option<Lock>> {
    match bucket.get(LOCK_KEY, MAX_LOCK_BYTES, deadline) {
        Ok(object) => Ok(Some(Lock {
            holder: serde_json::from_slice(&object.bytes).ok(),
            tag: object.tag,
        })),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
