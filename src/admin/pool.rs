//! An open pool: its directory, its shards and the filesystem in them. Opening refuses a rollback or a
//! fork before anything is written.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::job::{Job, Listener, Progress};
use super::open::anchor::Anchor;
use super::open::config::PoolConfig;
use super::open::filesystem::open_fs;
use super::open::lock::{Activity, PoolLock};
use super::open::relief;
use super::upkeep::waits::Waits;
use crate::backend::Claim;
use crate::backend::demand::as_upkeep;
use crate::backend::location::Location;
use crate::backend::workers::Bell;
use crate::block::{Blocks, Thoroughness};
use crate::error::{Context, Error, Result};
use crate::flow::Flow;
use crate::fs::Fs;
use crate::ids::Slot;
use crate::shards::head::Phase;
use crate::shards::probe::Urge;
use crate::shards::set::ShardSet;
use crate::stripe::supply::Arrears;
use crate::text;

use super::open::options::OpenOptions;

pub const KEY_FILE: &str = "key";
pub const INDEX_DIR: &str = "index";

pub struct Pool {
    pub(super) set: Arc<ShardSet>,
    pub(super) blocks: Arc<Blocks>,
    pub(super) fs: Fs,
    /// The pool directory. `extract` has none.
    pub(super) dir: Option<PathBuf>,
    lock: Mutex<Option<PoolLock>>,
    /// The last writer left in good order.
    pub(super) was_closed: bool,
    /// Set when long jobs should stop.
    pub(super) stopping: AtomicBool,
    /// Rings when the schedule of snapshots changes.
    pub(super) schedule_bell: Bell,
    /// The long jobs under way, by name.
    pub(super) running: Mutex<BTreeMap<String, Progress>>,
    /// Held while shards are rebuilt or the pool is reshaped, before any lock of the layers below.
    pub(super) reshaping: Mutex<()>,
    /// Held from reading the members' roles or the settings to changing them, and while the passphrase changes.
    /// It is taken after `reshaping`, or alone.
    pub(super) roles: Mutex<()>,
    /// Commands that wait for `reshaping`, to which background work gives way.
    pub(super) waiting_commands: AtomicUsize,
    /// The leaving shards whose move a person is cancelling.
    pub(super) called_off: Mutex<Vec<Slot>>,
    /// Why the main tree's root directory could not be read when that was last tried, if it could not.
    pub(super) root_trouble: Mutex<Option<Error>>,
    /// The notices about mapped pages that could not be stored since the pool was opened.
    pub(super) refused_pages: Mutex<Vec<String>>,
    pub(super) waits: Mutex<Waits>,
    /// What is left of each catch-up that has had to stop.
    pub(super) arrears: Mutex<BTreeMap<Slot, Arrears>>,
    anchor: Arc<Anchor>,
}

/// The location of each place, whether or not a member is there.
pub(super) fn locations_of(set: &ShardSet) -> Vec<Location> {
    set.places().iter().map(|place| place.disk.location.clone()).collect()
}

impl Pool {
    /// Opens the filesystem on assembled shards, and lets them go if it cannot.
    pub fn open(
        set: Arc<ShardSet>,
        dir: Option<PathBuf>,
        anchored: Option<Vec<u8>>,
        options: &OpenOptions,
    ) -> Result<Self> {
        let was_closed = set.head(|head| head.phase == Phase::Closed);
        let anchor = Arc::new(Anchor::new(dir.clone()));
        if options.claim == Claim::Write {
            relief::relieve(&set, anchored.clone(), options);
        }
        let (blocks, fs) = match open_fs(&set, dir.as_deref(), anchored, anchor.clone(), options) {
            Ok(opened) => opened,
            Err(error) => {
                set.close();
                return Err(relief::explain(&set, error));
            }
        };
        let pool = Self {
            set,
            blocks,
            fs,
            dir,
            was_closed,
            lock: Mutex::default(),
            stopping: AtomicBool::default(),
            schedule_bell: Bell::default(),
            called_off: Mutex::default(),
            running: Mutex::default(),
            reshaping: Mutex::default(),
            roles: Mutex::default(),
            waiting_commands: AtomicUsize::default(),
            root_trouble: Mutex::default(),
            refused_pages: Mutex::default(),
            waits: Mutex::default(),
            arrears: Mutex::default(),
            anchor,
        };
        pool.look_at_root();
        if options.claim == Claim::Write {
            if let Err(error) = pool.compact_hollowed() {
                log::warn!("cannot reclaim space: {error}");
            }
            pool.update_anchor();
        }
        Ok(pool)
    }

    /// Keeps the pool directory's lock for as long as the pool is open.
    pub(super) fn hold_until_closed(&self, lock: Option<PoolLock>) {
        *self.lock.lock() = lock;
    }

    /// The files, snapshots and clones.
    pub fn fs(&self) -> &Fs {
        &self.fs
    }

    pub fn dir(&self) -> Option<&Path> {
        self.dir.as_deref()
    }

    /// What to call the pool in a command that a person is advised to run.
    pub(super) fn name_in_advice(&self) -> String {
        self.dir.as_ref().map_or("POOL".into(), text::show)
    }

    pub fn claim(&self) -> Claim {
        self.set.claim()
    }

    /// Fails unless the pool may be changed.
    pub fn check_writable(&self) -> Result<()> {
        self.set.check_writable()
    }

    /// Fails while too few shards are in service for a write to count.
    pub fn check_confirmable(&self) -> Result<()> {
        self.set.check_confirmable()
    }

    /// Whether the pool is being closed, so that no long job should begin.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Runs a long job, and shows it in `status` while it lasts.
    pub fn run_job<T>(&self, listener: Listener, rate: Option<u64>, work: impl FnOnce(&Job) -> Result<T>) -> Result<T> {
        let name = format!("{:?}", std::thread::current().id());
        let watch = |progress: &Progress| {
            self.running.lock().insert(name.clone(), progress.clone());
            if self.is_stopping() {
                Flow::Stop
            } else {
                listener(progress)
            }
        };
        let outcome = as_upkeep(|| work(&Job::new(&watch, rate)));
        self.running.lock().remove(&name);
        outcome
    }

    /// Says what this process is doing, for others that find the pool directory locked.
    pub fn announce(&self, activity: &Activity) {
        if let Some(lock) = &*self.lock.lock() {
            lock.announce(activity);
        }
    }

    #[cfg(test)]
    pub fn set(&self) -> &Arc<ShardSet> {
        &self.set
    }

    #[cfg(test)]
    pub fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    /// Notes the newest acknowledged commit in the pool directory.
    pub(super) fn update_anchor(&self) {
        self.anchor.note(&self.set);
    }

    #[cfg(test)]
    pub fn anchor_bytes(&self) -> Option<Vec<u8>> {
        self.anchor.bytes(&self.set)
    }

    /// Commits, and brings the head, the index and the anchor up to date.
    pub fn tidy(&self) -> Result<()> {
        self.fs.commit(Thoroughness::Tidy)?;
        self.update_anchor();
        Ok(())
    }

    /// Records the shards' locations in `pool.toml`, with one that is about to join.
    pub(super) fn save_locations(&self, joining: Option<&Location>) -> Result<()> {
        let Some(dir) = &self.dir else { return Ok(()) };
        let mut locations = locations_of(&self.set);
        if let Some(joining) = joining
            && !locations.contains(joining)
        {
            locations.push(joining.clone());
        }
        let shards: Vec<_> = locations.iter().map(Location::to_os_string).collect();
        Ok(PoolConfig::set_shards(dir, &shards)?)
    }

    /// Makes every change durable. No background work is left to bring shards back, so this does.
    fn save_changes(&self) -> Result<()> {
        let mut urge = Urge::Insistent;
        self.set.patiently(|| match self.fs.try_sync() {
            Err(Error::NoQuorum(_) | Error::Suspended(_)) => {
                self.probe(urge);
                urge = Urge::Routine;
                self.fs.commit(Thoroughness::Quick)?;
                if self.blocks.check_confirmed().is_err() {
                    self.catch_up(&Job::unwatched())?;
                }
                self.fs.try_sync()
            }
            outcome => outcome,
        })
    }

    /// Saves the changes and, if the pool can be written, records that it was left in good order.
    fn finish_writing(&self) -> Result<()> {
        self.save_changes()
            .context("the last changes could not be made durable")?;
        if self.set.check_writable().is_ok() && !self.set.is_suspended() {
            self.fs.commit(Thoroughness::Final)?;
            self.update_anchor();
        }
        Ok(())
    }

    /// Makes everything durable, and lets other processes have the pool even if that fails.
    pub fn close(&self) -> Result<()> {
        let outcome = self.finish_writing();
        self.set.close();
        self.blocks.close_index();
        self.blocks.drain_node_cache();
        // The directory's lock goes last, so that whoever gets it finds the shards and the index free.
        *self.lock.lock() = None;
        outcome
    }
}
