//! Files and volumes. Changes happen one at a time under one lock, in memory, and a commit makes all
//! that came before it durable at once. A change that fails half-way turns the pool read-only.
//!
//! Lock order: `clearing`, the block manager's `maintenance`, `committing`, `state`, then the block manager's others.

pub mod acl;
mod admit;
pub mod attrs;
pub mod catalog;
pub mod check;
mod commit;
pub mod data;
pub mod diff;
pub mod extent;
mod flags;
pub mod items;
pub mod lull;
pub mod names;
mod pack;
pub mod period;
mod reclaim;
pub mod root;
mod salvage;
mod schedule;
pub mod shown;
pub mod snapshots;
pub mod view;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use siphasher::sip::SipHasher13;

pub use self::admit::Cost;
use self::catalog::{Catalog, Counters, VolumeId};
use self::commit::Owed;
use self::extent::{Body, Extent, Savings};
use self::items::{Inode, InodeNo, Kind, Timestamp};
use self::lull::Lull;
use self::root::GoBack;
use self::shown::Mounts;
use self::view::View;
use crate::backend::Claim;
use crate::backend::workers::{Bell, errand};
use crate::block::index::census::{OnMismatch, Unreferenced};
use crate::block::index::dedup::{DedupIndex, Stored};
use crate::block::{Blocks, Thoroughness};
use crate::clock;
use crate::error::{Error, Result};
use crate::shards::head::Settings;
use crate::shards::set::ShardSet;
use crate::tree::node::{Item, Key};
use crate::tree::{Nodes, Tree};

/// The most that a commit is meant to hold, which bounds the check after a crash.
const COMMIT_BYTES: u64 = 256 << 20;
/// The least that is kept in memory for a commit before writers wait, however small the cache.
const LEAST_HELD_BYTES: u64 = 16 << 20;

pub struct Fs {
    set: Arc<ShardSet>,
    blocks: Arc<Blocks>,
    nodes: Nodes,
    commit_bell: Bell,
    commit_is_urgent: AtomicBool,
    index_complaint: Option<String>,
    state: Mutex<State>,
    /// Holds the commit that has been cut and is not durable yet.
    committing: Mutex<Option<Owed>>,
    /// Held while room is made. It holds the bytes that had been logged or had died when that last failed.
    clearing: Mutex<Option<u64>>,
    /// A commit has been asked for, to let go of what memory holds for it.
    is_holding_much: AtomicBool,
    held_limit_bytes: u64,
    /// Compression and dedup are fixed when the pool is made.
    settings: Settings,
    name_hasher: SipHasher13,
    dirty_limit_bytes: usize,
    mounts: Mutex<Option<Weak<dyn Mounts>>>,
}

struct State {
    catalog: Catalog,
    dedup: Option<DedupIndex>,
    /// Inodes without links that nothing has open.
    reapable: VecDeque<(VolumeId, InodeNo)>,
    /// Those that could not be removed for want of an answer.
    postponed: Vec<(VolumeId, InodeNo)>,
    /// Counts changes: those made, those cut by a tidy commit, and those known to be durable.
    changes: u64,
    tidied: u64,
    durable: u64,
    /// A user has changed something since the last commit was cut, so the next needs k+C shards.
    for_users: bool,
    lull: Lull,
}

/// A change in progress to one volume. It reads as a view of that volume.
pub struct Txn<'a> {
    view: View<'a>,
    counters: &'a mut Counters,
    savings: &'a mut Savings,
    dedup: &'a mut Option<DedupIndex>,
    pub now: Timestamp,
}

/// Keeps state that a panic has left half changed from ever being committed.
struct PanicGuard<'a>(&'a Fs);

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0
                .set
                .break_off(&Error::Failed("an internal error cut a change short".into()));
        }
    }
}

impl<'a> std::ops::Deref for Txn<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.view
    }
}

impl Txn<'_> {
    fn put(&mut self, key: Key, value: &[u8]) -> Result<()> {
        self.view
            .tree
            .put(&self.view.fs.nodes, key, Item { block: None, value })
    }

    fn remove(&mut self, key: Key) -> Result<()> {
        self.view.tree.remove(&self.view.fs.nodes, key)
    }

    fn put_inode(&mut self, number: InodeNo, inode: &Inode) -> Result<()> {
        self.put(number.key(Kind::Inode, 0), &inode.encode())
    }

    /// Reads the way to each key, so that a lost node fails the change before any of it is made.
    fn probe(&self, keys: &[Key]) -> Result<()> {
        keys.iter().try_for_each(|key| self.get(*key, |_| Ok(())).map(drop))
    }
}

impl Fs {
    /// Opens the filesystem in `blocks`, or makes an empty one owned by `owner` if there is no commit yet.
    pub fn open(
        set: Arc<ShardSet>,
        blocks: Arc<Blocks>,
        cache_bytes: usize,
        owner: (u32, u32),
        go_back: GoBack,
    ) -> Result<Self> {
        let settings = set.settings();
        let name_hasher = SipHasher13::new_with_key(&set.pool_id().0);
        let nodes = Nodes::new(blocks.clone(), cache_bytes);
        if !blocks.root().is_empty() {
            go_back.apply(&blocks, &nodes)?;
        }
        let root = blocks.root();
        let catalog = if root.is_empty() {
            Catalog::empty()
        } else {
            Catalog::load(&nodes, &root)?
        };
        let state = State {
            catalog,
            dedup: None,
            reapable: VecDeque::new(),
            changes: 0,
            tidied: 0,
            durable: 0,
            for_users: false,
            lull: Lull::default(),
            postponed: Vec::new(),
        };
        let mut fs = Self {
            set,
            blocks,
            nodes,
            index_complaint: None,
            commit_bell: Bell::default(),
            commit_is_urgent: AtomicBool::new(false),
            state: Mutex::new(state),
            committing: Mutex::default(),
            clearing: Mutex::default(),
            is_holding_much: AtomicBool::new(false),
            held_limit_bytes: (cache_bytes as u64).clamp(LEAST_HELD_BYTES, 2 * COMMIT_BYTES),
            settings,
            name_hasher,
            mounts: Mutex::default(),
            dirty_limit_bytes: (cache_bytes / 3 * 2).max(256 << 10),
        };
        if fs.set.claim() == Claim::Write {
            fs.set.even_out_features()?;
            fs.index_complaint = fs.establish_index(root.is_empty())?;
            if root.is_empty() {
                fs.change(fs.main_volume(), |txn| txn.make_root(owner))?;
            } else {
                let live = fs.volumes().into_iter().filter(|volume| volume.is_live());
                live.for_each(|volume| fs.adopt_orphans(volume.id, volume.root));
            }
            fs.commit(Thoroughness::Tidy)?;
        }
        Ok(fs)
    }

    /// Why the stored index was thrown away when the pool was opened, if it was.
    pub fn index_complaint(&self) -> Option<&str> {
        self.index_complaint.as_deref()
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    fn establish_index(&self, new: bool) -> Result<Option<String>> {
        let blocks = &*self.blocks;
        let dedup = blocks.index_dir().and_then(DedupIndex::open);
        let complaint = blocks.load_index().err().map(|cause| cause.to_string());
        if complaint.is_none() && dedup.is_some() == self.settings.dedup_bytes.is_some() {
            self.state.lock().dedup = dedup;
            return Ok(None);
        }
        let complaint = complaint.filter(|_| !new && blocks.index_dir().is_some());
        complaint
            .iter()
            .for_each(|cause| log::warn!("rebuilding the index from the trees: {cause}"));
        self.rebuild_index(OnMismatch::Doubt).map(|_| complaint)
    }

    /// Counts every reference afresh, and refills the dedup index. No change may be uncommitted or under way.
    pub fn rebuild_index(&self, on_mismatch: OnMismatch) -> Result<Vec<Unreferenced>> {
        let blocks = &*self.blocks;
        let mut state = self.state.lock();
        let store = blocks.clear_index();
        let create = |_| {
            DedupIndex::create(blocks.index_dir())
                .or_else(|_| DedupIndex::create(None))
                .ok()
        };
        let mut dedup = self.settings.dedup_bytes.and_then(create);
        let mut note = |key: Key, item: Item| {
            if let (Some(dedup), Some(Kind::Extent)) = (&mut dedup, Kind::of(key))
                && let Ok(Extent {
                    body: Body::Block(block, detail),
                    ..
                }) = Extent::decode(key, item)
                && let Some(fingerprint) = detail.fingerprint
            {
                let compression = detail.packing.map(|packing| packing.compression).unwrap_or_default();
                let _ = dedup.insert(blocks, u64::from_le_bytes(fingerprint), Stored { block, compression });
            }
        };
        let census = state.catalog.take_census(&self.blocks, &self.nodes, &mut note)?;
        state.dedup = dedup;
        census.install(store, on_mismatch)
    }

    pub fn view(&self, volume: VolumeId) -> Result<View<'_>> {
        let state = self.state.lock();
        Ok(View {
            fs: self,
            tree: state.catalog.volume(volume)?.tree.clone(),
            _pin: Some(self.blocks.pin()),
        })
    }

    /// Reads from a volume, and waits for the shards of a suspended pool if the pool is to.
    pub fn look<T>(&self, volume: VolumeId, mut read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.set.patiently(|| read(&self.view(volume)?))
    }

    /// Changes a live volume, once there is room and the disks have kept up. `change` is tried again if it
    /// fails for want of shards, having changed nothing, and the pool waits for them.
    pub fn edit<T>(&self, volume: VolumeId, cost: Cost, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.set.patiently(|| {
            self.check_live(volume)?;
            let _admission = self.try_admit(cost)?;
            self.blocks.throttle();
            self.change_for_user(&mut self.state.lock(), volume, &mut change)
        })
    }

    /// Makes a user's change, unless the user has been killed and told that it failed.
    fn change_for_user<T>(
        &self,
        state: &mut State,
        volume: VolumeId,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        errand::bound(|| {
            state.for_users = true;
            state.lull.note_change(clock::now());
            self.change_locked(state, volume, change)
        })
    }

    /// Fails unless users may change the volume.
    pub fn check_live(&self, volume: VolumeId) -> Result<()> {
        self.set.check_writable()?;
        match self.state.lock().catalog.volume(volume)?.record.snapshot {
            Some(_) => Err(Error::ReadOnly("a snapshot cannot be changed".into())),
            None => Ok(()),
        }
    }

    fn change<T>(&self, volume: VolumeId, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.change_locked(&mut self.state.lock(), volume, change)
    }

    fn change_locked<T>(
        &self,
        state: &mut State,
        id: VolumeId,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.set.check_writable()?;
        let _guard = PanicGuard(self);
        let (volume, counters) = state.catalog.open_volume(&self.nodes, id)?;
        let tree = std::mem::replace(&mut volume.tree, Tree::at(volume.record.root));
        let (edits, savings) = (tree.edits(), &mut volume.record.savings);
        let mut txn = Txn {
            view: View {
                fs: self,
                tree,
                _pin: None,
            },
            counters,
            savings,
            dedup: &mut state.dedup,
            now: Timestamp::now(),
        };
        let outcome = change(&mut txn);
        volume.tree = txn.view.tree;
        let has_changed = volume.tree.edits() != edits;
        // A change that failed at its first step may still have made nodes its own, which a flush must store.
        if (has_changed || volume.tree.is_dirty())
            && let Err(error) = state.catalog.touch(&self.nodes, id)
        {
            log::debug!("a volume's record is left for the flush to read: {error}");
        }
        if has_changed {
            if let Err(error) = &outcome {
                self.set.break_off(error);
            }
            self.note_change(state)?;
        }
        outcome
    }

    /// Has a change committed in time, and keeps the memory in changed nodes bounded.
    fn note_change(&self, state: &mut State) -> Result<()> {
        if state.changes == state.tidied {
            self.commit_bell.ring();
        }
        state.changes += 1;
        if self.nodes.dirty_bytes() > self.dirty_limit_bytes {
            self.flush_trees(state)?;
        }
        let blocks = &*self.blocks;
        if blocks.index_is_heavy() && !self.commit_is_urgent.swap(true, SeqCst) {
            self.commit_bell.ring();
        }
        if blocks.uncommitted_bytes() > self.held_limit_bytes / 2 && !self.is_holding_much.swap(true, SeqCst) {
            self.commit_bell.ring();
        }
        Ok(())
    }

    fn flush_trees(&self, state: &mut State) -> Result<Vec<u8>> {
        let _guard = PanicGuard(self);
        self.set.check_writable()?;
        state
            .catalog
            .flush(&self.nodes)
            .inspect_err(|error| self.set.break_off(error))
    }

    /// Whether anything has changed since the last tidy commit.
    pub fn is_untidy(&self) -> bool {
        let state = self.state.lock();
        state.changes != state.tidied
    }

    /// The numbers that the next inode, directory entry and volume will get.
    pub fn counters(&self) -> Counters {
        self.state.lock().catalog.counters
    }
}
