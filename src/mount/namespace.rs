//! The tree that a mount shows: the main volume, with `.snapshots` and `.clones` grafted onto its root.
//! Every change passes through the kernel, so it may cache for long; only grafts and rollbacks do not.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{FileAttr, FileType, INodeNo, Notifier};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::nodes::{Node, References};
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::catalog::{Family, Maker, VolumeId};
use crate::fs::items::{EntryNo, Inode, InodeNo, NAME_LIMIT};
use crate::fs::names::{CLONES_DIR, NewInode, RenameMode, SNAPSHOTS_DIR};
use crate::fs::snapshots::RolledBack;
use crate::fs::{Cost, Fs, Txn};

pub const LONG: Duration = Duration::from_secs(24 * 3600);
/// What programs are told to read and write at a time.
const IO_BYTES: u32 = 128 << 10;
/// Snapshots or clones fetched for one `readdir`.
const LIST_BATCH: usize = 512;

pub struct Namespace {
    pub pool: Arc<Pool>,
    pub references: References,
    show_snapshots: bool,
    /// For each open directory, the first entry too new for it to list, so that a listing ends.
    horizons: Mutex<(u64, FxHashMap<u64, EntryNo>)>,
}

/// An answer to a lookup, and how long the name holds.
pub struct Found {
    pub attr: FileAttr,
    pub name_ttl: Duration,
}

/// One entry of a listing. `attr.ino` and `attr.kind` are always right; the rest only if `found.name_ttl` is not zero.
pub struct Listed<'a> {
    pub offset: u64,
    pub name: &'a OsStr,
    pub found: Found,
}

pub fn attr_of(id: INodeNo, inode: &Inode) -> FileAttr {
    let kind = match inode.format() {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    };
    let ctime = inode.changed.to_system();
    FileAttr {
        ino: id,
        size: inode.size,
        blocks: inode.allocated.div_ceil(512),
        atime: inode.accessed.to_system(),
        mtime: inode.modified.to_system(),
        ctime,
        crtime: ctime,
        kind,
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: IO_BYTES,
        flags: 0,
    }
}

impl Namespace {
    pub fn new(pool: Arc<Pool>, show_snapshots: bool) -> Self {
        Self { pool, references: References::default(), show_snapshots, horizons: Mutex::default() }
    }

    pub fn fs(&self) -> &Fs {
        &self.pool.fs
    }

    pub fn node(&self, id: INodeNo) -> Node {
        Node::from_id(id, || self.fs().main_volume())
    }

    fn id(&self, node: Node) -> INodeNo {
        let real = matches!(node, Node::File(_, inode) if inode != InodeNo::ROOT);
        node.id(if real { VolumeId(0) } else { self.fs().main_volume() })
    }

    /// The inode behind an id. The grafted directories cannot be changed.
    pub fn file(&self, id: INodeNo) -> Result<(VolumeId, InodeNo)> {
        if let Node::File(volume, inode) = self.node(id) { Ok((volume, inode)) } else { Err(Error::NotPermitted) }
    }

    pub fn edit<T>(
        &self,
        id: INodeNo,
        cost: Cost,
        mut change: impl FnMut(&mut Txn, InodeNo) -> Result<T>,
    ) -> Result<T> {
        let (volume, inode) = self.file(id)?;
        self.fs().edit(volume, cost, |txn| change(txn, inode))
    }

    pub fn attr(&self, node: Node) -> Result<FileAttr> {
        let fs = self.fs();
        let inode = match node {
            Node::File(volume, inode) => fs.look(volume, |view| view.inode(inode))?,
            Node::Snapshots(_) | Node::Clones => {
                let made =
                    fs.volume(if let Node::Snapshots(volume) = node { volume } else { fs.main_volume() })?.created;
                let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
                // One link is the customary way to say that the subdirectories have not been counted.
                Inode {
                    mode: libc::S_IFDIR | 0o755,
                    uid,
                    gid,
                    links: 1,
                    accessed: made,
                    modified: made,
                    changed: made,
                    ..Inode::default()
                }
            }
        };
        Ok(attr_of(self.id(node), &inode))
    }

    /// The family whose snapshots a graft lists, or `None` for the clones.
    fn listed_by(&self, node: Node) -> Result<Option<Family>> {
        if let Node::Snapshots(volume) = node { Ok(Some(self.fs().volume(volume)?.family)) } else { Ok(None) }
    }

    /// The grafts in a directory.
    fn grafts(&self, volume: VolumeId, dir: InodeNo) -> Result<Vec<(&'static [u8], Node)>> {
        let record =
            (dir == InodeNo::ROOT).then(|| self.fs().volume(volume)).transpose()?.filter(|record| record.is_live());
        let count = record.map_or(0, |record| if record.family == Family::MAIN { 2 } else { 1 });
        Ok([(SNAPSHOTS_DIR, Node::Snapshots(volume)), (CLONES_DIR, Node::Clones)][..count].to_vec())
    }

    /// Counts the reference that the kernel is about to get.
    fn hand_out(&self, attr: FileAttr, name_ttl: Duration) -> Found {
        self.references.add(attr.ino);
        Found { attr, name_ttl }
    }

    /// Looks a name up. `None` means that it is absent, and will be until the kernel makes it.
    pub fn lookup(&self, parent: INodeNo, name: &[u8]) -> Result<Option<Found>> {
        let (volume, dir) = match self.node(parent) {
            Node::File(volume, dir) => (volume, dir),
            _ if name.len() > NAME_LIMIT => return Err(Error::NameTooLong),
            graft => {
                let record = self.fs().named(self.listed_by(graft)?, name)?;
                return Ok(Some(self.hand_out(self.attr(Node::File(record.id, InodeNo::ROOT))?, Duration::ZERO)));
            }
        };
        if let Some((_, graft)) = self.grafts(volume, dir)?.into_iter().find(|(graft, _)| *graft == name) {
            return Ok(Some(self.hand_out(self.attr(graft)?, LONG)));
        }
        self.fs().look(volume, |view| {
            let Some((_, entry)) = view.lookup(dir, name)? else { return Ok(None) };
            Ok(Some(self.hand_out(attr_of(self.id(Node::File(volume, entry.inode)), &view.inode(entry.inode)?), LONG)))
        })
    }

    pub fn open_dir(&self) -> u64 {
        let mut horizons = self.horizons.lock();
        horizons.0 += 1;
        horizons.0
    }

    pub fn close_dir(&self, handle: u64) {
        self.horizons.lock().1.remove(&handle);
    }

    /// Shows `add` the entries after `offset` until it returns false. With `whole`, they come with their attributes.
    pub fn list(
        &self,
        id: INodeNo,
        handle: u64,
        offset: u64,
        whole: bool,
        mut add: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let (fs, node) = (self.fs(), self.node(id));
        let bare = |node: Node, file_type: u8| Found {
            attr: attr_of(self.id(node), &Inode { mode: u32::from(file_type) << 12, ..Inode::default() }),
            name_ttl: Duration::ZERO,
        };
        let mut made_up: Vec<(u64, Vec<u8>, Node)> = Vec::new();
        if offset < EntryNo::FIRST.0 {
            let parent = match node {
                Node::File(volume, dir) => {
                    fs.view(volume)?.parent(dir)?.map_or(node, |parent| Node::File(volume, parent))
                }
                Node::Snapshots(volume) => Node::File(volume, InodeNo::ROOT),
                Node::Clones => Node::File(fs.main_volume(), InodeNo::ROOT),
            };
            made_up.extend([(1, b".".to_vec(), node), (2, b"..".to_vec(), parent)]);
        }
        match node {
            Node::File(volume, dir) if self.show_snapshots => made_up.extend(
                self.grafts(volume, dir)?
                    .into_iter()
                    .zip(3..)
                    .map(|((name, graft), offset)| (offset, name.to_vec(), graft)),
            ),
            Node::File(..) => {}
            graft => {
                let first = VolumeId((offset + 1).saturating_sub(EntryNo::FIRST.0).min(u32::MAX.into()) as u32);
                let records = fs.listed(self.listed_by(graft)?, first, LIST_BATCH).into_iter();
                made_up.extend(records.map(|record| {
                    (EntryNo::FIRST.0 + u64::from(record.id.0), record.name, Node::File(record.id, InodeNo::ROOT))
                }));
            }
        }
        let (volume, dir) = if let Node::File(volume, dir) = node { (volume, dir) } else { (VolumeId(0), InodeNo(0)) };
        let horizon = self.horizon(handle, offset == 0);
        for (at, name, node) in made_up.into_iter().filter(|(at, ..)| *at > offset) {
            let unread = bare(node, (libc::S_IFDIR >> 12) as u8);
            let found = Found {
                attr: if whole && at > 2 { self.attr(node).unwrap_or(unread.attr) } else { unread.attr },
                ..unread
            };
            if !add(Listed { offset: at, name: OsStr::from_bytes(&name), found }) {
                return Ok(());
            }
        }
        if dir == InodeNo(0) {
            return Ok(());
        }
        let view = fs.view(volume)?;
        view.entries(dir, EntryNo(offset.saturating_add(1))..horizon, |number, entry| {
            let node = Node::File(volume, entry.inode);
            // An inode that cannot be read is still listed; looking it up then gives the error.
            let inode = if whole { view.inode(entry.inode).ok() } else { None };
            let found = inode.map_or_else(
                || bare(node, entry.file_type),
                |inode| Found { attr: attr_of(self.id(node), &inode), name_ttl: LONG },
            );
            Ok(add(Listed { offset: number.0, name: OsStr::from_bytes(&entry.name), found }))
        })
    }

    fn horizon(&self, handle: u64, rewound: bool) -> EntryNo {
        let now = self.fs().counters().entry;
        *self
            .horizons
            .lock()
            .1
            .entry(handle)
            .and_modify(|horizon| *horizon = if rewound { now } else { *horizon })
            .or_insert(now)
    }

    fn check_owner(uid: Option<u32>) -> Result<()> {
        if uid == Some(0) || uid == Some(rustix::process::geteuid().as_raw()) {
            Ok(())
        } else {
            Err(Error::NotPermitted)
        }
    }

    /// Makes an inode, or in `.snapshots` a snapshot. With no name it is an unnamed temporary file.
    pub fn make(&self, parent: INodeNo, name: Option<&[u8]>, new: NewInode) -> Result<Found> {
        if let (Node::Snapshots(volume), Some(name), libc::S_IFDIR) = (self.node(parent), name, new.mode & libc::S_IFMT)
        {
            Self::check_owner(Some(new.uid))?;
            let record = self.fs().create_snapshot(self.fs().volume(volume)?.family, name, Maker::Person)?;
            return Ok(self.hand_out(self.attr(Node::File(record.id, InodeNo::ROOT))?, Duration::ZERO));
        }
        let (volume, dir) = self.file(parent)?;
        let (number, inode) =
            self.fs().edit(volume, Cost::Adds(new.target.len() as u64), |txn| txn.make(dir, name, new))?;
        let found = self.hand_out(attr_of(self.id(Node::File(volume, number)), &inode), LONG);
        self.abandon(volume, name.is_none().then_some(number));
        Ok(found)
    }

    /// Two nodes of one volume.
    fn pair(&self, a: INodeNo, b: INodeNo) -> Result<(VolumeId, InodeNo, InodeNo)> {
        match (self.node(a), self.node(b)) {
            (Node::File(volume, a), Node::File(other, b)) if volume == other => Ok((volume, a, b)),
            (a, b) if a == b => Err(Error::NotPermitted),
            _ => Err(Error::CrossVolume),
        }
    }

    pub fn link(&self, id: INodeNo, parent: INodeNo, name: &[u8]) -> Result<Found> {
        let (volume, inode, dir) = self.pair(id, parent)?;
        Ok(self.hand_out(attr_of(id, &self.fs().edit(volume, Cost::Adds(0), |txn| txn.link(inode, dir, name))?), LONG))
    }

    fn check_not_graft(dir: InodeNo, name: &[u8]) -> Result<()> {
        if dir == InodeNo::ROOT && [SNAPSHOTS_DIR, CLONES_DIR].contains(&name) {
            Err(Error::NotPermitted)
        } else {
            Ok(())
        }
    }

    /// Removes a name, or in `.snapshots` a snapshot.
    pub fn remove(&self, uid: Option<u32>, parent: INodeNo, name: &[u8], is_dir: bool) -> Result<()> {
        if let graft @ Node::Snapshots(_) = self.node(parent) {
            Self::check_owner(uid)?;
            return self.fs().delete_volume(self.fs().named(self.listed_by(graft)?, name)?.id).map(drop);
        }
        let (volume, dir) = self.file(parent)?;
        Self::check_not_graft(dir, name)?;
        self.fs()
            .edit(volume, Cost::Deletes, |txn| txn.unlink(dir, name, is_dir))
            .map(|orphan| self.abandon(volume, orphan))
    }

    pub fn rename(&self, from: (INodeNo, &[u8]), to: (INodeNo, &[u8]), mode: RenameMode) -> Result<()> {
        let (volume, from_dir, to_dir) = self.pair(from.0, to.0)?;
        Self::check_not_graft(from_dir, from.1)?;
        let orphan =
            self.fs().edit(volume, Cost::Alters, |txn| txn.rename((from_dir, from.1), (to_dir, to.1), mode))?;
        self.abandon(volume, orphan);
        Ok(())
    }

    /// Has an inode without links removed, once the kernel has let go of it.
    fn abandon(&self, volume: VolumeId, orphan: Option<InodeNo>) {
        orphan
            .filter(|inode| self.references.orphan(self.id(Node::File(volume, *inode))))
            .into_iter()
            .for_each(|inode| self.fs().reap(volume, inode));
    }

    pub fn forget(&self, id: INodeNo, count: u64) {
        if self.references.forget(id, count) {
            self.file(id).into_iter().for_each(|(volume, inode)| self.fs().reap(volume, inode));
        }
    }

    /// Makes the kernel drop all that it knows of a volume that was rolled back. No lock may be held,
    /// because the kernel may need answers first. A notice fails only where nothing is cached.
    pub fn invalidate(&self, kernel: &Notifier, done: &RolledBack) {
        if done.saved.family == Family::MAIN {
            // The old names are cached as present, and the new ones perhaps as absent.
            for volume in [done.saved.id, done.new] {
                let entries = self.fs().view(volume).map(|view| view.list(InodeNo::ROOT).0).unwrap_or_default();
                entries
                    .iter()
                    .for_each(|entry| drop(kernel.inval_entry(INodeNo::ROOT, OsStr::from_bytes(&entry.name))));
            }
            let _ = kernel.inval_inode(INodeNo::ROOT, 0, 0);
        }
        self.references.in_volume(done.old).into_iter().for_each(|id| drop(kernel.inval_inode(id, 0, 0)));
    }
}
