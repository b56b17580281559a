//! The files that are open in one mount. One that is open to read and write may be mapped, and the kernel may
//! then hold changes of which the daemon knows nothing. No answer may depend on their absence.

use fuser::{FileHandle, FopenFlags, INodeNo};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::caches::Span;
use super::namespace::Namespace;
use super::nodes::{File, Node, Shape};
use crate::backend::workers::errand;
use crate::error::{Dismiss, Error, Result};
use crate::fs::Cost;
use crate::fs::items::{FileFlags, Inode};
use crate::fs::records::{Family, Identity};
use crate::fs::view::Whence;
use crate::guard::unlock;

/// The bits of a handle's number.
const WRITES: u64 = 1;
const READS: u64 = 2;
const DIRECT: u64 = 4;

/// How a file is open. All of it fits in the number that the kernel keeps for the daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handle {
    pub writes: bool,
    pub reads: bool,
    /// It bypasses the page cache, and cannot be mapped shared.
    pub is_direct: bool,
}

/// What becomes of the kernel's cache of a file when a handle is released.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CachedPages {
    MayStay,
    /// Some could not be stored, and no mapping needs them any more.
    MustGo,
}

#[derive(Default)]
pub struct Handles(Mutex<FxHashMap<u64, Use>>);

/// The handles of one file.
#[derive(Clone, Copy)]
struct Use {
    family: Family,
    all: u32,
    cached: u32,
    writing: u32,
    mappable: u32,
    has_lost_pages: bool,
}

impl Handle {
    pub fn can_be_mapped(self) -> bool {
        self.writes && self.reads && !self.is_direct
    }

    pub fn number(self) -> FileHandle {
        let writes = if self.writes { WRITES } else { 0 };
        let reads = if self.reads { READS } else { 0 };
        let direct = if self.is_direct { DIRECT } else { 0 };
        FileHandle(writes | reads | direct)
    }

    pub fn flags(self) -> FopenFlags {
        if self.is_direct {
            FopenFlags::FOPEN_DIRECT_IO
        } else {
            FopenFlags::FOPEN_KEEP_CACHE
        }
    }
}

impl From<FileHandle> for Handle {
    fn from(number: FileHandle) -> Self {
        Self {
            writes: number.0 & WRITES != 0,
            reads: number.0 & READS != 0,
            is_direct: number.0 & DIRECT != 0,
        }
    }
}

impl Use {
    fn count(&mut self, handle: Handle, by: i32) {
        self.all = self.all.saturating_add_signed(by);
        if !handle.is_direct {
            self.cached = self.cached.saturating_add_signed(by);
        }
        if handle.writes {
            self.writing = self.writing.saturating_add_signed(by);
        }
        if handle.can_be_mapped() {
            self.mappable = self.mappable.saturating_add_signed(by);
        }
    }
}

impl Handles {
    pub fn is_being_written(&self, id: INodeNo) -> bool {
        self.0.lock().get(&id.0).is_some_and(|used| used.writing > 0)
    }

    pub fn could_be_mapped(&self, id: INodeNo) -> bool {
        self.0.lock().get(&id.0).is_some_and(|used| used.mappable > 0)
    }

    /// The files of one family, or of all, that could be mapped.
    pub fn mappable(&self, family: Option<Family>) -> Vec<INodeNo> {
        self.files_where(|used| used.mappable > 0 && family.is_none_or(|family| family == used.family))
    }

    /// The files of a family that are open through the page cache.
    pub fn cached(&self, family: Family) -> Vec<INodeNo> {
        self.files_where(|used| used.cached > 0 && used.family == family)
    }

    fn files_where(&self, wanted: impl Fn(&Use) -> bool) -> Vec<INodeNo> {
        self.0
            .lock()
            .iter()
            .filter(|(_, used)| wanted(used))
            .map(|(id, _)| INodeNo(*id))
            .collect()
    }
}

impl Namespace {
    /// Whether any mount may hold changed pages of a file.
    pub fn could_be_mapped(&self, file: File) -> bool {
        let here = |space: &Namespace| space.handles.could_be_mapped(space.id(file, Shape::Other));
        here(self) || self.host_of(file.volume).is_some_and(|host| here(&host))
    }

    pub fn open(&self, id: INodeNo, flags: i32) -> Result<Handle> {
        let file = self.file(id)?;
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            errand::bind()?;
            return Ok(self.register(id, file.volume, flags, FileFlags::NONE));
        }
        self.fs().check_live(file.volume.id)?;
        self.check_not_guest(file.volume)?;
        let inode = self.fs().look(file.volume.id, |view| view.inode(file.inode))?;
        if flags & libc::O_APPEND != 0 {
            inode.check_may_grow()?;
        } else {
            inode.check_may_change()?;
        }
        errand::bind()?;
        let handle = self.register(id, file.volume, flags, inode.flags);
        if handle.can_be_mapped() && has_no_blocks(&inode) {
            self.forget_attributes(id);
        }
        Ok(handle)
    }

    pub fn register(&self, id: INodeNo, volume: Identity, flags: i32, file_flags: FileFlags) -> Handle {
        let access = flags & libc::O_ACCMODE;
        let writes = access != libc::O_RDONLY;
        let reads = access != libc::O_WRONLY;
        // Decided under the lock, so that a clone's new mount sees every handle that was made without regard to it.
        let mut uses = self.handles.0.lock();
        let must_not_be_mapped = writes && reads && file_flags.has(FileFlags::APPEND_ONLY);
        let handle = Handle {
            writes,
            reads,
            is_direct: must_not_be_mapped || self.host_of(volume).is_some(),
        };
        let unused = Use {
            family: volume.family,
            all: 0,
            cached: 0,
            writing: 0,
            mappable: 0,
            has_lost_pages: false,
        };
        uses.entry(id.0).or_insert(unused).count(handle, 1);
        handle
    }

    pub fn release(&self, id: INodeNo, handle: Handle) -> CachedPages {
        let mut uses = self.handles.0.lock();
        let Some(used) = uses.get_mut(&id.0) else {
            return CachedPages::MayStay;
        };
        used.count(handle, -1);
        let mut pages = CachedPages::MayStay;
        if used.mappable == 0 && used.has_lost_pages {
            used.has_lost_pages = false;
            pages = CachedPages::MustGo;
        }
        if used.all == 0 {
            uses.remove(&id.0);
        }
        unlock(uses);
        if handle.writes && self.fs().chunk_bytes().is_some() {
            self.settle(id)
                .ignore_because("a file's tail stays in the tree, where it is just as safe");
        }
        pages
    }

    fn settle(&self, id: INodeNo) -> Result<()> {
        let file = self.file(id)?;
        self.fs()
            .edit(file.volume.id, Cost::Alters, |txn| txn.settle(file.inode))
    }

    /// Reports that a mapped page could not be stored, once for each time that its file is in use.
    pub fn note_lost_page(&self, id: INodeNo, cause: &Error) {
        let mut uses = self.handles.0.lock();
        if let Some(used) = uses.get_mut(&id.0) {
            if used.has_lost_pages {
                return;
            }
            used.has_lost_pages = true;
        }
        unlock(uses);
        let path = match self
            .path_in_pool(id)
            .ok_because("the notice gives the inode number instead")
        {
            Some(Some(path)) => path,
            _ => format!("the file with the inode number {}", id.0).into(),
        };
        self.pool().note_refused_pages(&path, cause);
    }

    fn path_in_pool(&self, id: INodeNo) -> Result<Option<Vec<u8>>> {
        let Node::File(file) = self.scope.node(self.fs(), id)? else {
            return Ok(None);
        };
        let view = self.fs().view(file.volume.id)?;
        let Some(path) = view.first_path(file.inode)? else {
            return Ok(None);
        };
        let record = self.fs().volume(file.volume.id)?;
        Ok(Some([self.fs().mount_path(&record), path].concat()))
    }

    /// Seeks by what the daemon has been sent.
    pub fn seek_stored(&self, id: INodeNo, offset: u64, whence: Whence) -> Result<u64> {
        self.look(id, Err(Error::IsDirectory), |view, inode| {
            view.seek(inode, offset, whence)
        })
    }

    /// Whether the answer of `seek_stored` speaks of a hole that the kernel may have filled.
    pub fn may_mislead(&self, id: INodeNo, offset: u64, whence: Whence, answer: &Result<u64>) -> bool {
        let speaks_of_a_hole = match (whence, answer) {
            (Whence::Data, Ok(data)) => *data > offset,
            (Whence::Data, Err(error)) => *error == Error::PastEnd,
            (Whence::Hole, answer) => answer.is_ok(),
        };
        // A file that has gone stale takes no more pages.
        speaks_of_a_hole && self.file(id).is_ok_and(|file| self.could_be_mapped(file))
    }

    /// Seeks as if the file had no holes, which is always safe. A bystander such as tar gets this answer,
    /// since writing the pages back would move the file's times under it.
    pub fn seek_coarsely(&self, id: INodeNo, offset: u64, whence: Whence) -> Result<u64> {
        let size = self.attr(id)?.attr.size;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        match whence {
            Whence::Data => Ok(offset),
            Whence::Hole => Ok(size),
        }
    }

    /// Seeks, and first has the kernel write back what it holds over each hole that the answer would rest on.
    pub fn seek_exactly(&self, id: INodeNo, offset: u64, whence: Whence) -> Result<u64> {
        let file = self.file(id)?;
        // The kernel forgets a page that is refused, so while the shards are away it is better left there.
        if self.pool().check_confirmable().is_err() {
            return self.seek_coarsely(id, offset, whence);
        }
        let write_back_hole_at = |start| {
            let hole = match self.seek_stored(id, start, Whence::Data) {
                Err(Error::PastEnd) => Span::From(start),
                data => Span::Between(start, data?),
            };
            self.write_back(file, hole)
        };
        if whence == Whence::Data {
            write_back_hole_at(offset)?;
            return self.seek_stored(id, offset, whence);
        }
        let mut hole = self.seek_stored(id, offset, whence)?;
        loop {
            write_back_hole_at(hole)?;
            let again = self.seek_stored(id, offset, whence)?;
            if again <= hole {
                return Ok(again);
            }
            hole = again;
        }
    }
}

pub fn has_no_blocks(inode: &Inode) -> bool {
    inode.format() == libc::S_IFREG && inode.allocated == 0 && inode.size > 0
}
