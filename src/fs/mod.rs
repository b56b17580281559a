//! Files and volumes. Changes happen one at a time under one lock, in memory, and a commit makes all
//! that came before it durable at once. A change that fails half-way turns the pool read-only.
//!
//! Lock order: `clearing`, the block manager's `maintenance`, `committing`, `state`, then the block manager's others.

pub mod acl;
mod admit;
pub mod arrival;
pub mod attrs;
pub mod catalog;
pub mod check;
mod commit;
pub mod data;
pub mod defrag;
pub mod diff;
pub mod differences;
pub mod extent;
mod flags;
mod index;
pub mod inodes;
pub mod items;
pub mod lull;
pub mod memory;
pub mod names;
pub mod origins;
mod pack;
pub mod period;
mod place;
pub mod purge;
pub mod quota;
mod readahead;
mod reclaim;
pub mod records;
pub mod root;
mod rules;
mod salvage;
mod schedule;
mod settings;
pub mod shown;
mod siblings;
pub mod snapshots;
pub mod space;
pub mod ties;
mod txn;
pub mod view;

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use siphasher::sip::SipHasher13;

pub use self::admit::Cost;
use self::catalog::Catalog;
use self::commit::Owed;
use self::items::{InodeNo, Kind};
use self::lull::Lull;
use self::memory::Memory;
use self::place::Staged;
use self::readahead::Streams;
use self::records::{Counters, VolumeId};
use self::root::GoBack;
use self::shown::Mounts;
use self::siblings::Walks;
use self::ties::Transfer;
use self::txn::PanicGuard;
pub use self::txn::Txn;
use self::view::View;
use crate::backend::Claim;
use crate::backend::workers::Bell;
use crate::block::address::BlockRef;
use crate::block::index::dedup::DedupIndex;
use crate::block::{Blocks, Thoroughness};
use crate::error::Result;
use crate::shards::head::Settings;
use crate::shards::set::ShardSet;
use crate::tree::cache::NodeMemory;
use crate::tree::excerpt::Kinds;
use crate::tree::{Nodes, OnCold};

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
    /// How new bytes are packed. It changes only under the `state` lock, together with the dedup index.
    settings: Mutex<Settings>,
    /// Held by the one purge that may be under way.
    purging: Mutex<()>,
    /// What some sets of trees hold in all, which never changes, by their roots.
    known_totals: Mutex<HashMap<Vec<BlockRef>, u64>>,
    name_hasher: SipHasher13,
    streams: Mutex<Streams>,
    walks: Mutex<Walks>,
    dirty_limit_bytes: usize,
    mounts: Mutex<Option<Weak<dyn Mounts>>>,
    /// The sending and receiving that is under way. No other lock is taken while this is held.
    transfers: Mutex<Vec<Transfer>>,
}

struct State {
    catalog: Catalog,
    dedup: Option<DedupIndex>,
    staged: Staged,
    /// Inodes without links that nothing has open.
    reapable: VecDeque<(VolumeId, InodeNo)>,
    /// Those that could not be removed for want of an answer.
    postponed: Vec<(VolumeId, InodeNo)>,
    /// How many changes have been made.
    changes: u64,
    /// How many of them a tidy commit has cut.
    tidied: u64,
    /// How many of them are known to be durable.
    durable: u64,
    /// A user has changed something since the last commit was cut, so the next needs k+C shards.
    for_users: bool,
    lull: Lull,
}

/// Where the filesystem that is being opened comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// There is no commit yet.
    New,
    Stored,
}

impl State {
    fn new(catalog: Catalog) -> Self {
        Self {
            catalog,
            dedup: None,
            staged: Staged::default(),
            reapable: VecDeque::new(),
            postponed: Vec::new(),
            changes: 0,
            tidied: 0,
            durable: 0,
            for_users: false,
            lull: Lull::default(),
        }
    }
}

impl Fs {
    /// Opens the filesystem in `blocks`, or makes an empty one owned by `owner` if there is no commit yet.
    pub fn open(
        set: Arc<ShardSet>,
        blocks: Arc<Blocks>,
        memory: Memory,
        owner: (u32, u32),
        go_back: GoBack,
    ) -> Result<Self> {
        let settings = set.settings();
        let name_hasher = SipHasher13::new_with_key(&set.pool_id().0);
        let looked_up = Kinds::of(&[Kind::Inode, Kind::Entry, Kind::Name].map(|kind| kind as u8));
        let nodes = Nodes::new(
            blocks.clone(),
            NodeMemory::new(memory.node_bytes, memory.excerpt_bytes, looked_up),
        );
        let origin = if blocks.root().is_empty() {
            Origin::New
        } else {
            Origin::Stored
        };
        let catalog = match origin {
            Origin::New => Catalog::empty(),
            Origin::Stored => {
                go_back.apply(&blocks, &nodes)?;
                Catalog::load(&nodes, &blocks.root())?
            }
        };
        let mut fs = Self {
            set,
            blocks,
            nodes,
            index_complaint: None,
            commit_bell: Bell::default(),
            commit_is_urgent: AtomicBool::new(false),
            state: Mutex::new(State::new(catalog)),
            committing: Mutex::default(),
            clearing: Mutex::default(),
            is_holding_much: AtomicBool::new(false),
            held_limit_bytes: memory.held_bytes as u64,
            settings: Mutex::new(settings),
            purging: Mutex::default(),
            known_totals: Mutex::default(),
            name_hasher,
            streams: Mutex::default(),
            walks: Mutex::default(),
            mounts: Mutex::default(),
            transfers: Mutex::default(),
            dirty_limit_bytes: memory.dirty_bytes,
        };
        if fs.set.claim() == Claim::Write {
            fs.start_writing(origin, owner)?;
        }
        Ok(fs)
    }

    fn start_writing(&mut self, origin: Origin, owner: (u32, u32)) -> Result<()> {
        self.set.even_out_labels()?;
        // The index comes first, because every change to a tree consults the refcounts.
        self.index_complaint = self.establish_index(origin)?;
        match origin {
            Origin::New => self.change(self.main_volume(), |txn| txn.make_root(owner))?,
            Origin::Stored => {
                for volume in self.volumes() {
                    if volume.is_live() {
                        self.adopt_orphans(volume.id, volume.root);
                    }
                }
            }
        }
        self.commit(Thoroughness::Tidy)
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn nodes(&self) -> &Nodes {
        &self.nodes
    }

    pub fn view(&self, volume: VolumeId) -> Result<View<'_>> {
        self.view_in(&self.state.lock(), volume)
    }

    /// Two volumes at one moment. With no `old`, the first view is of an empty tree.
    fn views(&self, old: Option<VolumeId>, new: VolumeId) -> Result<(View<'_>, View<'_>)> {
        // One hold of the lock, since a defragmentation gives the same bytes other addresses.
        let state = self.state.lock();
        let new = self.view_in(&state, new)?;
        let old = match old {
            Some(old) => self.view_in(&state, old)?,
            None => new.emptied(),
        };
        Ok((old, new))
    }

    fn view_in(&self, state: &State, volume: VolumeId) -> Result<View<'_>> {
        let tree = state.catalog.volume(volume)?.tree.clone();
        Ok(View {
            fs: self,
            volume,
            edits: tree.edits(),
            tree,
            stage: self.blocks.current_stage(),
            on_cold: OnCold::LoadUnlessExcerpted,
            _pin: Some(self.blocks.pin()),
        })
    }

    /// Reads from a volume, and waits for the shards of a suspended pool if the pool is to.
    pub fn look<T>(&self, volume: VolumeId, mut read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.set.patiently(|| read(&self.view(volume)?))
    }

    /// The most that all readers together should have fetched ahead.
    pub fn readahead_bytes(&self) -> u64 {
        self.blocks.readahead_bytes()
    }

    /// Between the steps of a long job, waits while users keep the disks busy.
    pub fn give_way(&self) {
        self.blocks.give_way_everywhere();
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
