//! The shards of an open pool: which of them answer, and the head that they all hold.
//! While too few answer the set is suspended. Only what no returning shard can mend breaks it for good.
//!
//! Lock order: `probing`, `publishing`, then `state`. No I/O happens under `state`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::available_parallelism;
use std::time::Duration;

use parking_lot::Mutex;

use super::head::{Head, Member, Settings};
use super::label::{Encryption, Label};
use super::state::{Health, Place, State};
use crate::backend::Claim;
use crate::backend::disk::{Disk, Threading};
use crate::backend::location::{Connector, Location, real_connector};
use crate::backend::workers::{Bell, Workers};
use crate::error::{Context, Dismiss, Error, Result};
use crate::guard::unlock;
use crate::ids::{PoolId, SegmentNo, Slot, WriterId};
use crate::keys::Keys;
use crate::text;

/// How to reach shards.
#[derive(Clone)]
pub struct Transport {
    pub connector: Connector,
    pub timeout: Duration,
    /// How long a mount waits for late shards, and a change for a quorum that has gone.
    pub patience: Duration,
    /// Without threads all I/O happens in the caller, in a repeatable order.
    pub threading: Threading,
}

/// Whether a commit has begun or ceased to be owed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suspension {
    Changed,
    Unchanged,
}

pub struct ShardSet {
    pub(super) keys: Arc<Keys>,
    /// A member's label; the others differ only in the shard id, and in what `State` has of features and the passphrase.
    pub(super) label: Label,
    pub(super) writer: WriterId,
    pub(super) claim: Claim,
    pub(super) transport: Transport,
    pub(super) health_bell: Bell,
    pub(super) work_bell: Bell,
    coders: Workers,
    pub(super) state: Mutex<State>,
    pub(super) probing: Mutex<()>,
    pub(super) publishing: Mutex<()>,
    placement_revision: AtomicU64,
    broken: OnceLock<String>,
    closed: AtomicBool,
}

impl Default for Transport {
    fn default() -> Self {
        Self {
            connector: real_connector(),
            timeout: Duration::from_secs(30),
            patience: Duration::ZERO,
            threading: Threading::OwnThreads,
        }
    }
}

impl Transport {
    pub fn connect(&self, location: &Location) -> Result<Arc<Disk>> {
        let backend = (self.connector)(location, self.timeout).context(format_args!("shard {location}"))?;
        Ok(Disk::new(location.clone(), backend, self.timeout, self.threading))
    }

    /// Threads for CPU-bound work: one per core, up to `limit`.
    pub fn workers(&self, name: &'static str, limit: usize) -> Workers {
        let cores = available_parallelism()
            .ok_because("two threads will do on any machine")
            .map_or(2, usize::from);
        let threads = match self.threading {
            Threading::OwnThreads => cores.clamp(2, limit),
            Threading::InCaller => 0,
        };
        Workers::new(name, threads)
    }
}

impl ShardSet {
    pub(super) fn new(keys: Arc<Keys>, label: Label, claim: Claim, transport: Transport, state: State) -> Result<Self> {
        Ok(Self {
            keys,
            label,
            writer: WriterId::fresh()?,
            claim,
            health_bell: Bell::default(),
            work_bell: Bell::default(),
            coders: transport.workers("code", 4),
            transport,
            state: Mutex::new(state),
            probing: Mutex::default(),
            publishing: Mutex::default(),
            placement_revision: AtomicU64::new(0),
            broken: OnceLock::new(),
            closed: AtomicBool::new(false),
        })
    }

    pub fn keys(&self) -> &Arc<Keys> {
        &self.keys
    }

    pub fn pool_id(&self) -> PoolId {
        self.label.pool
    }

    pub fn is_encrypted(&self) -> bool {
        self.label.is_encrypted()
    }

    pub fn encryption(&self) -> Encryption {
        if self.is_encrypted() {
            Encryption::On
        } else {
            Encryption::Off
        }
    }

    pub fn claim(&self) -> Claim {
        self.claim
    }

    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    /// Rings when a shard's health changes.
    pub fn health_bell(&self) -> &Bell {
        &self.health_bell
    }

    /// Rings when there may be something to heal or reclaim.
    pub fn work_bell(&self) -> &Bell {
        &self.work_bell
    }

    /// Runs CPU-bound work behind the caller.
    pub fn compute_behind(&self, work: impl FnOnce() + Send + 'static) {
        self.coders.run(work);
    }

    /// Looks at the head as it will next be published.
    pub fn head<T>(&self, look: impl FnOnce(&Head) -> T) -> T {
        look(&self.state.lock().head)
    }

    pub fn settings(&self) -> Settings {
        self.head(|head| head.settings)
    }

    /// Changes the head in a way that can wait for the next publication.
    pub(super) fn amend(&self, edit: impl FnOnce(&mut Head)) {
        let mut state = self.state.lock();
        edit(&mut state.head);
        state.unpublished = true;
    }

    pub fn members(&self) -> Vec<(Member, Health)> {
        let state = self.state.lock();
        let health = |slot| state.health.get(slot).cloned().unwrap_or_default();
        state
            .head
            .members
            .iter()
            .map(|member| (member.clone(), health(&member.slot)))
            .collect()
    }

    /// The members that hold data, and cannot be read now.
    pub fn absentees(&self) -> Vec<Member> {
        self.members()
            .into_iter()
            .filter(|(member, health)| !member.is_spare() && health.readable().is_none())
            .map(|(member, _)| member)
            .collect()
    }

    /// A member's location, for messages.
    pub fn name_of(&self, slot: Slot) -> String {
        let location = self.head(|head| head.member(slot).map(|member| text::show(&member.location)));
        location.unwrap_or_else(|| format!("number {} (retired)", slot.0))
    }

    pub fn retired(&self) -> Vec<Arc<Disk>> {
        self.state.lock().retired.clone()
    }

    pub fn heads_found(&self) -> Vec<Head> {
        self.state.lock().heads_found.clone()
    }

    pub fn places(&self) -> Vec<Place> {
        self.state.lock().places.clone()
    }

    pub fn readable(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.state.lock().health.get(&slot)?.readable().cloned()
    }

    pub fn writable(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.state.lock().writable(slot).cloned()
    }

    /// Changes whenever the shard fails or comes back.
    pub fn setbacks(&self, slot: Slot) -> u64 {
        self.state.lock().health.get(&slot).map_or(0, |health| health.setbacks)
    }

    /// Changes whenever any shard fails.
    pub fn all_setbacks(&self) -> u64 {
        self.state.lock().setbacks
    }

    /// Changes whenever new segments should go to other shards or take another geometry.
    pub fn placement_revision(&self) -> u64 {
        self.placement_revision.load(SeqCst)
    }

    pub fn revise_placement(&self) {
        self.placement_revision.fetch_add(1, SeqCst);
        self.health_bell.ring();
        self.work_bell.ring();
    }

    /// Fails unless the pool may be changed.
    pub fn check_writable(&self) -> Result<()> {
        if let Some(reason) = self.broken.get() {
            return Err(Error::ReadOnly(reason.clone()));
        }
        if self.claim != Claim::Write {
            return Err(Error::ReadOnly("the pool is open for reading only".into()));
        }
        Ok(())
    }

    /// Whether writing has stopped until shards come back.
    pub fn is_suspended(&self) -> bool {
        self.check_writable().is_ok() && self.state.lock().is_suspended()
    }

    /// Notes how the try to make a commit durable has ended. The pool is suspended while one is owed.
    pub fn note_commit(&self, outcome: &Result<()>) -> Suspension {
        let is_owed = outcome.is_err();
        let mut state = self.state.lock();
        if state.commit_is_owed == is_owed {
            return Suspension::Unchanged;
        }
        state.commit_is_owed = is_owed;
        unlock(state);
        self.health_bell.ring();
        self.work_bell.ring();
        Suspension::Changed
    }

    pub fn broken(&self) -> Option<&str> {
        self.broken.get().map(String::as_str)
    }

    /// Stops all writing, because what is in memory can no longer be made durable in good order.
    pub fn break_off(&self, cause: &Error) {
        // Only the first cause is kept and logged.
        if self.broken.set(cause.to_string()).is_ok() {
            log::error!("the pool is now read-only: {cause}");
            self.health_bell.ring();
        }
    }

    pub fn set_rewriting(&self, segment: Option<SegmentNo>) {
        self.state.lock().rewriting = segment;
    }

    /// Lets other processes have the shards.
    pub fn close(&self) {
        self.broken
            .set("the pool is closed".into())
            .ignore_because("an earlier reason to stop writing stands");
        self.closed.store(true, SeqCst);
        release(&self.places());
    }

    pub fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// Lets go of all the places at once, and waits for each.
pub(super) fn release(places: &[Place]) {
    let tickets: Vec<_> = places.iter().map(|place| place.disk.let_go()).collect();
    for ticket in tickets {
        ticket.wait_for_release();
    }
}
