//! Keeps a shard to one writer, with a lock object that changes hands only by conditional writes.
//! A change is acknowledged only if the lock is still this writer's after it, and a lost lock is never taken back.

use std::io::{self, ErrorKind};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::bucket::{Bucket, Condition, is_conflict};
use super::holder::{Holder, Standing};

const LOCK_KEY: &str = ".shardfs-lock";
const PROBE_PREFIX: &str = ".shardfs-probe-";
const MAX_LOCK_BYTES: usize = 4096;

/// How often a conditional write is tried again after a conflict.
const ROUNDS: usize = 4;

/// Whether an object belongs to the fence, and so is no file of the shard.
pub fn owns(key: &str) -> bool {
    key == LOCK_KEY || key.starts_with(PROBE_PREFIX)
}

#[derive(Clone)]
enum State {
    Unclaimed,
    /// The lock may name this claim, if a write arrived and its reply did not.
    Claiming(Holder),
    Held(Holder, Option<String>),
    Lost(Holder),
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
}

impl Fence {
    pub fn new(conditional: bool, take_over: bool) -> Self {
        Self { conditional, take_over, claiming: Mutex::new(()), state: Mutex::new(State::Unclaimed) }
    }

    /// Fails if another writer runs on this host. Writes nothing.
    pub fn admit_reader(&self, bucket: &Bucket, deadline: Instant) -> io::Result<()> {
        match read_lock(bucket, deadline)?.and_then(|lock| lock.holder) {
            Some(holder) if self.own_claim().is_some_and(|own| own.token == holder.token) => Ok(()),
            Some(holder) if holder.standing(&Holder::this_process()?) == Standing::Running => Err(in_use(&holder)),
            _ => Ok(()),
        }
    }

    /// Takes the lock, or confirms that this writer still has it.
    pub fn acquire(&self, bucket: &Bucket, deadline: Instant) -> io::Result<()> {
        let _claiming = super::lock_by(&self.claiming, deadline)?;
        let state = self.state.lock().clone();
        let (own, was_held) = match state {
            State::Unclaimed => (Holder::this_process()?, false),
            State::Claiming(own) => (own, false),
            State::Held(own, _) => (own, true),
            State::Lost(winner) => return Err(taken_over(&winner)),
        };
        for round in 0..ROUNDS {
            let lock = read_lock(bucket, deadline)?;
            match &lock {
                None => {}
                Some(Lock { holder: Some(holder), tag }) if holder.token == own.token => {
                    *self.state.lock() = State::Held(own, tag.clone());
                    return Ok(());
                }
                // Even a released lock shows that the shard may have changed behind this writer.
                Some(Lock { holder: Some(holder), .. }) if was_held => return Err(self.lose(holder)),
                Some(Lock { holder, .. }) => self.may_displace(holder.as_ref(), &own)?,
            }
            if self.conditional && round == 0 {
                prove_conditions(bucket, &own.token, deadline)?;
            }
            if !was_held {
                own.enrol();
                *self.state.lock() = State::Claiming(own.clone());
            }
            let condition = self.condition(lock.and_then(|lock| lock.tag));
            match bucket.put(LOCK_KEY, serde_json::to_vec(&own)?.into(), condition, deadline) {
                Ok(tag) => {
                    *self.state.lock() = State::Held(own, tag);
                    return Ok(());
                }
                Err(error) if is_conflict(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::new(ErrorKind::ResourceBusy, "other writers keep changing the shard's lock"))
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

    /// Frees the lock if it is still this writer's. The object stays, so that a displaced writer finds out.
    pub fn release(&self, bucket: &Bucket, deadline: Instant) -> io::Result<()> {
        let _claiming = super::lock_by(&self.claiming, deadline)?;
        let Some(own) = self.own_claim() else { return Ok(()) };
        *self.state.lock() = State::Unclaimed;
        own.retire();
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
    pub fn confirm(&self, bucket: &Bucket, deadline: Instant) -> io::Result<()> {
        let (token, own_tag) = self.held()?;
        match read_lock(bucket, deadline)? {
            Some(Lock { tag, .. }) if self.conditional && tag.is_some() && tag == own_tag => Ok(()),
            Some(Lock { holder: Some(holder), .. }) if holder.token == token => Ok(()),
            Some(Lock { holder: Some(holder), .. }) => Err(self.lose(&holder)),
            Some(_) => Err(io::Error::new(ErrorKind::InvalidData, format!("the shard's lock {LOCK_KEY} is damaged"))),
            None => Err(io::Error::new(ErrorKind::NotConnected, "the shard's lock is gone: was its prefix emptied?")),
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
        deadline: Instant,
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
        Err(io::Error::other(format!("{key} keeps changing, though this writer holds the shard's lock")))
    }

    fn condition(&self, tag: Option<String>) -> Condition {
        if self.conditional { tag.map_or(Condition::Absent, Condition::Tagged) } else { Condition::Always }
    }

    fn own_claim(&self) -> Option<Holder> {
        match &*self.state.lock() {
            State::Claiming(own) | State::Held(own, _) => Some(own.clone()),
            State::Unclaimed | State::Lost(_) => None,
        }
    }

    /// This writer's token, and the lock's ETag.
    fn held(&self) -> io::Result<(String, Option<String>)> {
        match &*self.state.lock() {
            State::Held(own, tag) => Ok((own.token.clone(), tag.clone())),
            State::Lost(winner) => Err(taken_over(winner)),
            State::Unclaimed | State::Claiming(_) => {
                Err(io::Error::new(ErrorKind::PermissionDenied, "the shard is not claimed for writing"))
            }
        }
    }

    fn lose(&self, winner: &Holder) -> io::Error {
        if let State::Held(own, _) = std::mem::replace(&mut *self.state.lock(), State::Lost(winner.clone())) {
            own.retire();
        }
        taken_over(winner)
    }
}

fn in_use(holder: &Holder) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, format!("the shard is in use by {holder}, which is this host"))
}

fn taken_over(winner: &Holder) -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, format!("the shard was taken over by {winner}: unmount the pool here"))
}

fn read_lock(bucket: &Bucket, deadline: Instant) -> io::Result<Option<Lock>> {
    match bucket.get(LOCK_KEY, MAX_LOCK_BYTES, deadline) {
        Ok(object) => Ok(Some(Lock { holder: serde_json::from_slice(&object.bytes).ok(), tag: object.tag })),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Shows, on an object of its own, that the store turns down false conditions and accepts a true one.
fn prove_conditions(bucket: &Bucket, token: &str, deadline: Instant) -> io::Result<()> {
    let key = format!("{PROBE_PREFIX}{token}");
    // The bytes never change, so a repeat after a lost reply gets the same answer.
    let put = |condition| bucket.put(&key, Bytes::from_static(b"probe"), condition, deadline);
    let accepts = |condition| match put(condition) {
        Ok(_) => Ok(true),
        Err(error) if is_conflict(&error) => Ok(false),
        Err(error) => Err(error),
    };
    put(Condition::Always)?;
    let probe = || {
        if accepts(Condition::Absent)? || accepts(Condition::Tagged(format!("\"{token}\"")))? {
            return Ok(false);
        }
        // A store whose ETags are not content hashes fails the repeat of a write that arrived: ask once more.
        let accepts_true = || bucket.tag(&key, deadline)?.map_or(Ok(false), |tag| accepts(Condition::Tagged(tag)));
        Ok::<_, io::Error>(accepts_true()? || accepts_true()?)
    };
    let verdict = probe();
    if let Err(error) = bucket.delete(std::slice::from_ref(&key), deadline) {
        log::debug!("a probe object stays behind: {error}");
    }
    match verdict {
        Ok(true) => Ok(()),
        Err(error) if !matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Other) => Err(error),
        _ => Err(io::Error::new(
            ErrorKind::Unsupported,
            "the store does not honour conditional writes (If-None-Match and If-Match), so it cannot keep a second \
             host from writing. To use it all the same, add fencing=off to the shard's URL",
        )),
    }
}
