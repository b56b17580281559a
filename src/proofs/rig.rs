//! A pool on simulated disks, and short ways to use it.
//! Everything written through a rig is checked for a reused nonce.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::nonces::Ledger;
use crate::admin::job::Job;
use crate::admin::open::assemble::assemble;
use crate::admin::open::config::PoolConfig;
use crate::admin::open::options::OpenOptions;
use crate::admin::open::secret::Secret;
use crate::admin::pool::Pool;
use crate::admin::request::{Reply, Request};
use crate::admin::scrub::{Depth, ProblemKind, Report};
use crate::backend::Claim;
use crate::backend::disk::Threading;
use crate::backend::location::Location;
use crate::backend::sim::{Medium, Rack, Trap};
use crate::block::node_cache::CacheDir;
use crate::block::table::Entry;
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::flow::Flow;
use crate::fs::Cost;
use crate::fs::items::InodeNo;
use crate::fs::names::{NewInode, Removal};
use crate::fs::records::VolumeId;
use crate::ids::{PoolId, ShardId};
use crate::keys::{Key, Keys};
use crate::shards::head::{Compression, Role, Settings};
use crate::shards::label::{Encryption, Feature, Label};
use crate::shards::set::{ShardSet, Transport};

pub const MIB: usize = 1 << 20;
/// Empty disks beside the pool's own, for it to grow into.
const EMPTY_DISKS: usize = 6;

pub const SHARD_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// It is fixed, since it decides the order of names in the trees.
    pub pool: PoolId,
    pub settings: Settings,
    pub shards: usize,
    pub spares: usize,
    pub encrypt: bool,
    /// With a pool directory, and so with sled and an anchor.
    pub home: bool,
    pub threading: Threading,
    pub disk_bytes: u64,
    /// Some disks are up to twice that size.
    pub mixed: bool,
    pub cache_bytes: u64,
    /// With a cache directory, which all copies of the pool share whatever becomes of them.
    pub cache_dir: bool,
    /// Made as the first release would, without the feature for bands.
    pub is_old: bool,
    pub patience: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reads {
    pub bytes: usize,
    pub seeks: usize,
    pub disks: usize,
}

pub struct Rig {
    pub setup: Setup,
    pub rack: Arc<Rack>,
    pub accept_rollback: bool,
    /// The anchor of a rig that has no pool directory.
    pub anchor: Option<Vec<u8>>,
    scratch: Arc<TempDir>,
    ledger: Arc<Mutex<Ledger>>,
}

impl Setup {
    pub fn new(codec: CodecKind, data: u8, parity: u8) -> Self {
        let geometry = Geometry { codec, data, parity };
        Self {
            pool: PoolId([9; 16]),
            settings: Settings {
                geometry,
                confirm: 0,
                compression: Compression::None,
                dedup_bytes: None,
            },
            shards: geometry.width(),
            spares: 0,
            encrypt: false,
            home: false,
            threading: Threading::InCaller,
            disk_bytes: 32 << 20,
            mixed: false,
            cache_bytes: 4 << 20,
            cache_dir: false,
            is_old: false,
            patience: Duration::ZERO,
        }
    }

    pub fn rs(data: u8, parity: u8) -> Self {
        Self::new(CodecKind::Rs, data, parity)
    }

    /// On disks that are large enough for bands.
    pub fn banded(self) -> Self {
        Self {
            disk_bytes: 1 << 30,
            ..self
        }
    }

    /// On large disks, and with the default cache.
    pub fn roomy(self) -> Self {
        Self {
            disk_bytes: 16 << 30,
            cache_bytes: OpenOptions::new(Claim::Write).cache_bytes,
            ..self
        }
    }

    pub fn another_pool(self) -> Self {
        Self {
            pool: PoolId([10; 16]),
            ..self
        }
    }

    pub fn with_cache_dir(self) -> Self {
        Self {
            cache_dir: true,
            ..self
        }
    }

    pub fn packed(self, compression: Compression, dedup_bytes: Option<u32>) -> Self {
        Self {
            settings: Settings {
                compression,
                dedup_bytes,
                ..self.settings
            },
            ..self
        }
    }
}

pub fn key() -> Key {
    Key::new([7; 32])
}

impl Rig {
    /// Makes a pool.
    pub fn found(setup: Setup) -> (Self, Pool) {
        let rig = Self::empty(setup);
        let options = rig.options(Claim::Write);
        let set = rig.found_shards(options.transport.clone());
        if let Some(dir) = rig.home() {
            rig.make_home(&dir);
        }
        let pool = Pool::open(Arc::new(set), rig.home(), None, &options).unwrap();
        (rig, pool)
    }

    fn empty(setup: Setup) -> Self {
        let rack = Rack::new(vec![Medium::default(); setup.shards + EMPTY_DISKS], setup.disk_bytes);
        if setup.mixed {
            let sizes_in_quarters = [4, 6, 5, 8, 4].into_iter().cycle();
            for (disk, quarters) in rack.disks().iter_mut().zip(sizes_in_quarters) {
                disk.capacity_bytes = setup.disk_bytes / 4 * quarters;
            }
        }
        let ledger = Arc::default();
        Ledger::watch(&ledger, &rack);
        Self {
            setup,
            rack,
            accept_rollback: false,
            anchor: None,
            scratch: Arc::new(tempfile::tempdir().unwrap()),
            ledger,
        }
    }

    /// Makes the first disks members, and the next ones spares.
    fn found_shards(&self, transport: Transport) -> ShardSet {
        let setup = self.setup;
        let keys = Arc::new(Keys::new(&key()));
        let encryption = if setup.encrypt { Encryption::On } else { Encryption::Off };
        let mut label = Label::new(setup.pool, ShardId::fresh().unwrap(), &keys, encryption, None);
        if !setup.is_old {
            label = label.with(Feature::Bands);
        }
        let set = ShardSet::found(keys, label, setup.settings, transport).unwrap();
        for disk in 0..setup.shards + setup.spares {
            let role = if disk < setup.shards { Role::Active } else { Role::Spare };
            set.enrol(&set.vet_place(&self.location(disk)).unwrap(), role).unwrap();
        }
        set
    }

    fn make_home(&self, dir: &Path) {
        fs::create_dir(dir).unwrap();
        let config = PoolConfig {
            id: self.setup.pool.to_string(),
            shards: (0..self.setup.shards)
                .map(|disk| self.location(disk).to_os_string())
                .collect(),
            key_file: None,
            hook: Vec::new(),
        };
        config.save(dir).unwrap();
    }

    /// The same pool on another rack, with no pool directory and no anchor.
    fn on_rack(&self, rack: Arc<Rack>, ledger: Arc<Mutex<Ledger>>) -> Self {
        Ledger::watch(&ledger, &rack);
        Self {
            setup: Setup {
                home: false,
                ..self.setup
            },
            rack,
            accept_rollback: false,
            anchor: None,
            scratch: self.scratch.clone(),
            ledger,
        }
    }

    /// The same pool on other disks, with no pool directory.
    pub fn with_media(&self, media: Vec<Medium>) -> Self {
        self.on_rack(Rack::new(media, self.setup.disk_bytes), self.ledger.clone())
    }

    /// The same pool on a copy of these disks, with a ledger of its own, since it will be copied very often.
    pub fn duplicate(&self) -> Self {
        let rack = Rack::new(self.rack.media(), self.setup.disk_bytes);
        for (copy, disk) in rack.disks().iter_mut().zip(self.rack.disks().iter()) {
            copy.dead = disk.dead;
            copy.capacity_bytes = disk.capacity_bytes;
        }
        Self {
            anchor: self.anchor.clone(),
            ..self.on_rack(rack, Arc::default())
        }
    }

    pub fn set_trap(&self, trap: Trap) {
        *self.rack.trap.lock() = Some(trap);
    }

    /// Takes the trap away, whether or not it has sprung.
    pub fn take_trap(&self) -> Option<Trap> {
        self.rack.trap.lock().take()
    }

    #[track_caller]
    pub fn assert_no_disk_ran_full(&self) {
        assert!(
            self.rack.disks().iter().all(|disk| !disk.has_run_full),
            "the pool has filled a disk"
        );
    }

    /// Has something else take all the room that is left on a disk, its reserve included.
    pub fn jam(&self, disk: usize) {
        let mut disk = self.rack.disk(disk);
        disk.reserved_bytes = 0;
        disk.capacity_bytes = disk.medium.allocated_bytes();
    }

    /// Has something else take the room on some disks down to where users' data stops. Returns their sizes before.
    pub fn cramp(&self, pool: &Pool, disks: &[usize]) -> Vec<(usize, u64)> {
        let before = disks
            .iter()
            .map(|disk| (*disk, self.rack.disk(*disk).capacity_bytes))
            .collect();
        // The floor follows the size of the disks.
        for _ in 0..3 {
            let floor_bytes = pool.blocks().look_at_room().floors.data;
            for disk in disks {
                let mut disk = self.rack.disk(*disk);
                disk.reserved_bytes = 0;
                disk.capacity_bytes = disk.medium.allocated_bytes() + floor_bytes + (8 << 10);
            }
        }
        before
    }

    pub fn uncramp(&self, sizes: Vec<(usize, u64)>) {
        for (disk, capacity_bytes) in sizes {
            self.rack.disk(disk).capacity_bytes = capacity_bytes;
        }
    }

    pub fn home(&self) -> Option<PathBuf> {
        self.setup.home.then(|| self.scratch.path().join("pool"))
    }

    pub fn cache_dir(&self) -> PathBuf {
        self.scratch.path().join("cache")
    }

    /// What the disks have read since this or `take_traffic` was last called.
    pub fn take_reads(&self) -> Reads {
        let traffic = self.rack.take_traffic();
        Reads {
            bytes: traffic.iter().flat_map(|traffic| &traffic.reads).sum(),
            seeks: traffic.iter().map(|traffic| traffic.seeks).sum(),
            disks: traffic.iter().filter(|traffic| !traffic.reads.is_empty()).count(),
        }
    }

    pub fn location(&self, disk: usize) -> Location {
        Location::Dir(self.scratch.path().join(format!("{disk:03}")))
    }

    /// A disk as requests and reports name it.
    pub fn shard(&self, disk: usize) -> String {
        self.location(disk).to_text()
    }

    /// The disks that hold the pool's members, in the order they joined.
    pub fn members(&self, pool: &Pool) -> Vec<usize> {
        pool.set()
            .members()
            .iter()
            .map(|(member, _)| disk_at(&member.location))
            .collect()
    }

    pub fn options(&self, claim: Claim) -> OpenOptions {
        let rack = self.rack.clone();
        let transport = Transport {
            connector: Arc::new(move |location, _| Ok(rack.backend(disk_at(&location.to_text())))),
            timeout: SHARD_TIMEOUT,
            patience: self.setup.patience,
            threading: self.setup.threading,
        };
        OpenOptions {
            transport,
            cache_bytes: self.setup.cache_bytes,
            cache_dir: self.setup.cache_dir.then(|| CacheDir {
                dir: self.cache_dir(),
                limit_bytes: 32 << 20,
            }),
            accept_rollback: self.accept_rollback,
            ..OpenOptions::new(claim)
        }
    }

    /// The disks that hold anything.
    pub fn used_disks(&self) -> Vec<usize> {
        let disks = self.rack.disks();
        (0..disks.len())
            .filter(|disk| !disks[*disk].medium.is_empty())
            .collect()
    }

    pub fn locations(&self) -> Vec<Location> {
        self.used_disks().into_iter().map(|disk| self.location(disk)).collect()
    }

    pub fn try_open(&self, claim: Claim) -> Result<Pool> {
        self.open_with(&self.options(claim))
    }

    pub fn open_with(&self, options: &OpenOptions) -> Result<Pool> {
        let anchor = self.home().and_then(|dir| anchor_in(&dir)).or(self.anchor.clone());
        let set = assemble(&self.locations(), &Secret::Key(key()), None, options)?;
        Pool::open(set, self.home(), anchor, options)
    }

    pub fn opens_with(&self, passphrase: &str) -> bool {
        let secret = Secret::Passphrase(passphrase.to_owned().into());
        assemble(&self.locations(), &secret, None, &self.options(Claim::Peek)).is_ok()
    }

    /// Whether a disk's segment files have any sizeable part of some bytes, which must not compress.
    pub fn has_traces(&self, disk: usize, bytes: &[u8]) -> bool {
        let parts: HashSet<&[u8]> = bytes.chunks_exact(24).collect();
        let medium = self.rack.disk(disk).medium.clone();
        let has_part = |name: &String| {
            medium
                .bytes(name)
                .unwrap()
                .windows(24)
                .any(|window| parts.contains(window))
        };
        medium.segment_names().iter().any(has_part)
    }

    #[track_caller]
    pub fn open(&self) -> Pool {
        self.try_open(Claim::Write).unwrap()
    }

    #[track_caller]
    pub fn reopen(&self, pool: Pool) -> Pool {
        pool.close().unwrap();
        drop(pool);
        self.open()
    }
}

pub fn anchor_in(home: &Path) -> Option<Vec<u8>> {
    // A pool directory has no anchor until the pool has written one.
    fs::read(home.join("anchor")).ok()
}

pub fn replace_shard(old: String, new: String) -> Request {
    Request::ReplaceShard {
        old,
        new,
        rate: None,
        discard_lost: false,
    }
}

pub fn remove_shard(shard: String) -> Request {
    Request::RemoveShard {
        shard,
        discard_lost: false,
    }
}

/// Defragments a path in the main tree, or else everything.
pub fn defrag(path: Option<&str>) -> Request {
    Request::Defrag {
        clone: None,
        snapshot: None,
        path: path.map(String::from),
        rate: None,
    }
}

pub fn add_shard(shard: String) -> Request {
    Request::AddShard {
        shard,
        spare: false,
        advise: true,
    }
}

/// Purges a path from the main tree's snapshots.
pub fn purge(path: &str) -> Request {
    Request::Purge {
        clone: None,
        path: path.into(),
        dry_run: false,
    }
}

pub fn disk_at(location: &str) -> usize {
    location[location.len() - 3..].parse().unwrap()
}

/// Incompressible bytes that depend only on the seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn new_inode(format: u32) -> NewInode<'static> {
    NewInode {
        mode: format | 0o644,
        ..NewInode::default()
    }
}

impl Pool {
    /// The segment with the longest files, be it open or closed.
    pub(super) fn largest_segment(&self) -> Arc<Segment> {
        let segments = self.blocks().segments().into_iter();
        segments.max_by_key(|(_, bytes)| *bytes).unwrap().0
    }

    pub(super) fn largest_closed_segment(&self) -> Arc<Entry> {
        let entries = self.blocks().closed_segments().into_iter();
        entries.max_by_key(|entry| entry.data_len).unwrap()
    }

    pub(super) fn ask(&self, request: Request) -> Result<Reply> {
        self.execute(&request, &|_| Flow::GoOn, None)
    }

    /// Asks for the status only so that the pool turns to its disks, and finds out which have failed.
    pub(super) fn notice_faults(&self) {
        self.status();
    }

    /// Makes a file in the main volume's root, or writes over the start of the one there.
    pub(super) fn put(&self, name: &str, bytes: &[u8]) -> Result<InodeNo> {
        let volume = self.fs().main_volume();
        let name = name.as_bytes();
        self.fs().edit(volume, Cost::Adds(bytes.len() as u64), |txn| {
            let inode = match txn.lookup(InodeNo::ROOT, name)? {
                Some((_, entry)) => entry.inode,
                None => txn.make(InodeNo::ROOT, Some(name), new_inode(libc::S_IFREG))?.0,
            };
            txn.write(inode, 0, bytes)?;
            Ok(inode)
        })
    }

    pub(super) fn write_in(&self, volume: VolumeId, file: InodeNo, offset: usize, bytes: &[u8]) -> Result<()> {
        self.fs().edit(volume, Cost::Adds(bytes.len() as u64), |txn| {
            txn.write(file, offset as u64, bytes)
        })
    }

    /// Writes the part of `whole` that lies in `range` to the same place in a file of the main volume.
    #[track_caller]
    pub(super) fn write_part(&self, file: InodeNo, whole: &[u8], range: Range<usize>) {
        self.write_in(self.fs().main_volume(), file, range.start, &whole[range])
            .unwrap();
    }

    /// Reads a range of a file in the main volume as the kernel would, and compares it with that of `whole`.
    #[track_caller]
    pub(super) fn check_part(&self, file: InodeNo, whole: &[u8], range: Range<usize>) {
        let mut bytes = vec![0; 128 << 10];
        for start in range.clone().step_by(bytes.len()) {
            let expected = &whole[start..range.end.min(start + bytes.len())];
            let view = self.fs().view(self.fs().main_volume()).unwrap();
            let count = view.read(file, start as u64, &mut bytes[..expected.len()]).unwrap();
            assert!(bytes[..count] == *expected, "other bytes at {start}");
        }
    }

    pub(super) fn get_in(&self, volume: VolumeId, name: &str) -> Result<Vec<u8>> {
        let view = self.fs().view(volume)?;
        let inode = view.resolve(name.as_bytes())?;
        let mut bytes = vec![0; view.inode(inode)?.size as usize];
        view.read(inode, 0, &mut bytes)?;
        Ok(bytes)
    }

    pub(super) fn get(&self, name: &str) -> Result<Vec<u8>> {
        self.get_in(self.fs().main_volume(), name)
    }

    pub(super) fn delete(&self, name: &str) -> Result<()> {
        let volume = self.fs().main_volume();
        let orphan = self.fs().edit(volume, Cost::Deletes, |txn| {
            txn.unlink(InodeNo::ROOT, name.as_bytes(), Removal::File)
        })?;
        if let Some(inode) = orphan {
            self.fs().reap(volume, inode);
        }
        Ok(())
    }

    #[track_caller]
    pub(super) fn fsck(&self) -> Report {
        self.check(Depth::Fsck, &Job::unwatched()).unwrap()
    }

    #[track_caller]
    pub(super) fn assert_clean(&self) {
        let report = self.fsck();
        assert!(
            report.problems.is_empty() && report.lost_files.is_empty(),
            "{report:#?}"
        );
        assert!(!self.blocks().totals().doubtful, "the refcounts are in doubt");
    }

    /// Shards may be away or behind, but the trees, the refcounts and the files must be whole.
    #[track_caller]
    pub(super) fn assert_sound(&self) -> Report {
        let report = self.fsck();
        let structural = report
            .problems
            .iter()
            .any(|problem| problem.kind >= ProblemKind::Structure);
        assert!(!structural && report.lost_files.is_empty(), "{report:#?}");
        assert!(
            self.set().claim() != Claim::Write || !self.blocks().totals().doubtful,
            "the refcounts are in doubt"
        );
        report
    }
}
