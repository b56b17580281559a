//! The tree that one mount shows: a volume, with `.snapshots` and `.clones` grafted onto its root.
//! Nearly every change passes through the kernel, so it may cache for long; `caches` deals with the rest.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, INodeNo};
use rustix::process::{getegid, geteuid};

use super::caches::Kernel;
use super::handles::{Handles, has_no_blocks};
use super::listing::Listings;
use super::nodes::{DATED_LIMIT, File, Node, Route, Scope, Shape, generation};
use super::references::{Forgotten, References};
use super::sessions::{Offer, Sessions};
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::items::{Inode, InodeNo, Timestamp};
use crate::fs::names::{CLONES_DIR, SNAPSHOTS_DIR};
use crate::fs::records::{Family, Identity, VolumeId};
use crate::fs::view::View;

pub const LONG: Duration = Duration::from_secs(24 * 3600);
/// What programs are told to read and write at a time.
const IO_BYTES: u32 = 128 << 10;

pub struct Namespace {
    pub sessions: Arc<Sessions>,
    pub scope: Scope,
    pub offer: Offer,
    /// Set before the first request is served.
    pub kernel: OnceLock<Kernel>,
    pub references: References,
    pub handles: Handles,
    pub listings: Listings,
    /// It has the flag `sync`. The kernel then syncs after a write, and leaves other changes to the daemon.
    pub is_sync: AtomicBool,
    /// Counts the times that the kernel was made to forget a volume. An answer that spans one is not cached.
    pub epoch: AtomicU64,
}

/// What the kernel is told of a node, and how long that holds.
#[derive(Clone, Copy)]
pub struct Found {
    pub attr: FileAttr,
    pub born: Option<Timestamp>,
    pub generation: Generation,
    pub attr_ttl: Duration,
    pub name_ttl: Duration,
}

impl Found {
    /// A node of which only the id and the type are known.
    pub fn bare(id: INodeNo, mode: u32) -> Self {
        let inode = Inode {
            mode,
            ..Inode::default()
        };
        Self {
            attr: attr_of(id, &inode),
            born: None,
            generation: Generation(0),
            attr_ttl: Duration::ZERO,
            name_ttl: Duration::ZERO,
        }
    }

    pub fn shape(&self) -> Shape {
        if self.attr.kind == FileType::Directory {
            Shape::Directory
        } else {
            Shape::Other
        }
    }

    pub fn uncached(self) -> Self {
        Self {
            attr_ttl: Duration::ZERO,
            name_ttl: Duration::ZERO,
            ..self
        }
    }
}

fn attr_of(id: INodeNo, inode: &Inode) -> FileAttr {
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
    pub fn new(sessions: Arc<Sessions>, scope: Scope, offer: Offer) -> Self {
        Self {
            sessions,
            scope,
            is_sync: AtomicBool::new(offer.is_sync),
            offer,
            kernel: OnceLock::new(),
            references: References::default(),
            handles: Handles::default(),
            listings: Listings::default(),
            epoch: AtomicU64::new(0),
        }
    }

    pub fn pool(&self) -> &Pool {
        &self.sessions.pool
    }

    pub fn fs(&self) -> &Fs {
        self.pool().fs()
    }

    pub fn id(&self, file: File, shape: Shape) -> INodeNo {
        self.scope.id(Node::File(file), shape)
    }

    /// The node behind an id that the kernel holds.
    pub fn node(&self, id: INodeNo) -> Result<Node> {
        let node = self.scope.node(self.fs(), id)?;
        let is_current = |shape| self.scope.id(node, shape) == id;
        let is_dir = || match node {
            Node::File(file) if file.inode != InodeNo::ROOT => self.references.shape(id) == Some(Shape::Directory),
            _ => true,
        };
        // Only a directory outlives a rollback.
        if is_current(Shape::Other) || (is_current(Shape::Directory) && is_dir()) {
            Ok(node)
        } else {
            Err(Error::Stale)
        }
    }

    /// The inode behind an id. The grafted directories cannot be changed.
    pub fn file(&self, id: INodeNo) -> Result<File> {
        if let Node::File(file) = self.node(id)? {
            Ok(file)
        } else {
            Err(Error::NotPermitted)
        }
    }

    /// Reads from the inode behind an id. A graft has nothing to read, and gives `otherwise`.
    pub fn look<T>(
        &self,
        id: INodeNo,
        otherwise: Result<T>,
        mut read: impl FnMut(&View, InodeNo) -> Result<T>,
    ) -> Result<T> {
        let value = self.across_a_rollback(|| match self.node(id)? {
            Node::File(file) => self.fs().look(file.volume.id, |view| read(view, file.inode)).map(Some),
            _ => Ok(None),
        })?;
        match value {
            Some(value) => Ok(value),
            None => otherwise,
        }
    }

    /// Tries again if a rollback came between finding a directory and reading it. The kernel would take the error
    /// for the directory's end, and unmount what is mounted on it.
    pub fn across_a_rollback<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Error::Stale) => attempt(),
            outcome => outcome,
        }
    }

    /// How long the kernel may keep what it learns of a volume.
    fn ttl(&self, volume: Identity) -> Duration {
        if self.host_of(volume).is_some() {
            Duration::ZERO
        } else {
            LONG
        }
    }

    pub fn describe(&self, file: File, inode: &Inode) -> Found {
        let shape = Shape::of_mode(inode.mode);
        let ttl = self.ttl(file.volume);
        let id = self.id(file, shape);
        let mut found = Found {
            attr: attr_of(id, inode),
            born: inode.born,
            generation: generation(file.volume, inode.born),
            attr_ttl: ttl,
            name_ttl: ttl,
        };
        if id == INodeNo::ROOT {
            found.generation = Generation(0);
        } else if shape == Shape::Directory {
            found.generation.0 ^= u64::from(self.references.revivals(id));
        }
        // tar takes a file without blocks for one hole, and would miss what has been written to its mapping.
        if has_no_blocks(inode) && self.could_be_mapped(file) {
            found.attr.blocks = 1;
            found.attr_ttl = Duration::ZERO;
        }
        found
    }

    fn describe_graft(&self, node: Node, owner: Identity) -> Found {
        let time = self.fs().listed_at();
        let mode = libc::S_IFDIR | if matches!(node, Node::ByTime(_)) { 0o555 } else { 0o755 };
        // One link is the customary way to say that the subdirectories have not been counted.
        let inode = Inode {
            mode,
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            links: 1,
            accessed: time,
            modified: time,
            changed: time,
            ..Inode::default()
        };
        let id = self.scope.id(node, Shape::Directory);
        Found {
            attr: attr_of(id, &inode),
            generation: generation(owner, None),
            ..Found::bare(id, mode)
        }
    }

    pub fn find(&self, node: Node) -> Result<Found> {
        match node {
            Node::File(file) => {
                let inode = self.fs().look(file.volume.id, |view| view.find_inode(file.inode))?;
                Ok(self.describe(file, &inode.ok_or(Error::Stale)?))
            }
            Node::Snapshots(owner) | Node::ByTime(owner) => Ok(self.describe_graft(node, owner)),
            Node::Clones => Ok(self.describe_graft(node, self.scope.root(self.fs())?)),
        }
    }

    pub fn attr(&self, id: INodeNo) -> Result<Found> {
        self.across_a_rollback(|| self.find(self.node(id)?))
    }

    /// The grafts in a directory.
    pub fn grafts(&self, dir: File) -> Vec<(&'static [u8], Node)> {
        let mut grafts = Vec::new();
        if dir.inode == InodeNo::ROOT && dir.volume.is_live {
            grafts.push((SNAPSHOTS_DIR, Node::Snapshots(dir.volume)));
            if dir.volume.family == Family::MAIN {
                grafts.push((CLONES_DIR, Node::Clones));
            }
        }
        grafts
    }

    /// What `.by-time` holds.
    pub fn dated(&self, owner: Identity) -> Vec<(i64, VolumeId)> {
        if self.fs().counters().volume < DATED_LIMIT {
            self.fs().by_second(owner.family)
        } else {
            Vec::new()
        }
    }

    pub fn root_of(&self, volume: VolumeId, route: Route) -> Result<Node> {
        Ok(Node::File(File::root_of(self.fs().identify(volume)?, route)))
    }

    /// The directory that holds a directory. A deleted one has none.
    pub fn parent(&self, node: Node) -> Result<Option<Node>> {
        let fs = self.fs();
        let parent = match node {
            Node::File(dir) if dir.inode != InodeNo::ROOT => {
                let Some(parent) = fs.look(dir.volume.id, |view| view.parent(dir.inode))? else {
                    return Ok(None);
                };
                Node::File(dir.beside(parent))
            }
            Node::File(root) if self.scope.has_as_root(root.volume) => node,
            Node::File(root) if root.volume.is_live => Node::Clones,
            Node::File(root) if root.route == Route::ByTime => Node::ByTime(fs.identify_live(root.volume.family)?),
            Node::File(root) => Node::Snapshots(fs.identify_live(root.volume.family)?),
            Node::Snapshots(owner) => Node::File(File::root_of(owner, Route::ByName)),
            Node::ByTime(owner) => Node::Snapshots(owner),
            Node::Clones => Node::File(File::root_of(self.scope.root(fs)?, Route::ByName)),
        };
        Ok(Some(parent))
    }

    /// Counts the reference that the kernel is about to get. `epoch` is from before anything was read.
    pub fn hand_out(&self, found: Found, epoch: u64) -> Found {
        self.references.add(found.attr.ino, found.shape());
        if self.epoch.load(SeqCst) == epoch {
            found
        } else {
            found.uncached()
        }
    }

    /// The id under which the kernel holds an inode of a live volume, if it does.
    pub fn held(&self, volume: Identity, inode: InodeNo) -> Option<INodeNo> {
        if inode == InodeNo::ROOT && self.scope.has_as_root(volume) {
            return Some(INodeNo::ROOT);
        }
        if !self.scope.shows(volume) {
            return None;
        }
        let file = File::root_of(volume, Route::ByName).beside(inode);
        for shape in [Shape::Other, Shape::Directory] {
            let id = self.id(file, shape);
            if self.references.shape(id) == Some(shape) {
                return Some(id);
            }
        }
        None
    }

    pub fn forget(&self, id: INodeNo, count: u64) {
        if self.references.forget(id, count) == Forgotten::LastOfOrphan {
            self.release_orphan(id);
        }
    }

    pub fn release_orphan(&self, id: INodeNo) {
        // The orphans of a volume that has been deleted went with it.
        if let Ok(Node::File(file)) = self.scope.node(self.fs(), id) {
            self.sessions.reap_unless_held(file.volume, file.inode);
        }
    }
}
