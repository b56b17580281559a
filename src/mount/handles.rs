//! The files that are open in one mount. One that is open to read and write may be mapped, and the kernel may
//! then hold changes of which the daemon knows nothing. No answer may depend on their absence.

use fuser::{FileHandle, FopenFlags, INodeNo};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::caches::Span;
use super::namespace::Namespace;
use super::nodes::{File, Node, Shape};
use crate::backend::workers::errand;
use crate::error::{Error, Result};
use crate::fs::Cost;
use crate::fs::catalog::{Family, Identity};
use crate::fs::items::{FileFlags, Inode};
use crate::fs::view::Whence;

/// How a file is open. All of it fits in the number that the kernel keeps for the daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handle {
    pub writes: bool,
    pub reads: bool,
    /// It bypasses the page cache, and cannot be mapped shared.
    pub is_direct: bool,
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
        FileHandle(u64::from(self.writes) | u64::from(self.reads) << 1 | u64::from(self.is_direct) << 2)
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
            writes: number.0 & 1 != 0,
            reads: number.0 & 2 != 0,
            is_direct: number.0 & 4 != 0,
        }
    }
}

impl Use {
    fn count(&mut self, handle: Handle, by: i32) {
        for (count, applies) in [
            (&mut self.all, true),
            (&mut self.cached, !handle.is_direct),
            (&mut self.writing, handle.writes),
            (&mut self.mappable, handle.can_be_mapped()),
        ] {
            if applies {
                *count = count.saturating_add_signed(by);
            }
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
        let wanted = |used: &Use| used.mappable > 0 && family.is_none_or(|family| family == used.family);
        self.0
            .lock()
            .iter()
            .filter(|(_, used)| wanted(used))
            .map(|(id, _)| INodeNo(*id))
            .collect()
    }

    /// The files of a family that are open through the page cache.
    pub fn cached(&self, family: Family) -> Vec<INodeNo> {
        let wanted = |used: &Use| used.cached > 0 && used.family == family;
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
            inode.check_may_grow()?
        } else {
            inode.check_may_change()?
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
        let (writes, reads) = (access != libc::O_RDONLY, access != libc::O_WRONLY);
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

    /// Returns whether the kernel's cache of the file holds pages that could not be stored, and can be dropped now.
    pub fn release(&self, id: INodeNo, handle: Handle) -> bool {
        let mut uses = self.handles.0.lock();
        let Some(used) = uses.get_mut(&id.0) else { return false };
        used.count(handle, -1);
        let is_misleading = used.mappable == 0 && std::mem::take(&mut used.has_lost_pages);
        if used.all == 0 {
            uses.remove(&id.0);
        }
        drop(uses);
        if handle.writes && self.fs().chunk_bytes().is_some() {
            let settled = self.file(id).and_then(|file| {
                self.fs()
                    .edit(file.volume.id, Cost::Alters, |txn| txn.settle(file.inode))
            });
            if let Err(error) = settled {
                log::debug!("a file's tail stays in the tree, where it is just as safe: {error}");
            }
        }
        is_misleading
    }

    /// Reports that a mapped page could not be stored, once for each time that its file is in use.
    pub fn note_lost_page(&self, id: INodeNo, cause: &Error) {
        if let Some(used) = self.handles.0.lock().get_mut(&id.0)
            && std::mem::replace(&mut used.has_lost_pages, true)
        {
            return;
        }
        let path = self
            .path_in_pool(id)
            .unwrap_or_else(|| format!("the file with the inode number {}", id.0).into());
        self.pool().note_refused_pages(&path, cause);
    }

    fn path_in_pool(&self, id: INodeNo) -> Option<Vec<u8>> {
        let Node::File(file) = self.scope.node(self.fs(), id).ok()? else {
            return None;
        };
        let view = self.fs().view(file.volume.id).ok()?;
        let path = view.path_of(*view.links(file.inode).ok()?.first()?).ok()?;
        Some([self.fs().mount_path(&self.fs().volume(file.volume.id).ok()?), path].concat())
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
        speaks_of_a_hole && self.file(id).is_ok_and(|file| self.could_be_mapped(file))
    }

    /// Seeks as if the file had no holes, which is always safe. A bystander such as tar gets this answer,
    /// since writing the pages back would move the file's times under it.
    pub fn seek_coarsely(&self, id: INodeNo, offset: u64, whence: Whence) -> Result<u64> {
        let size = self.attr(id)?.attr.size;
        match whence {
            _ if offset >= size => Err(Error::PastEnd),
            Whence::Data => Ok(offset),
            Whence::Hole => Ok(size),
        }
    }

    /// Seeks, and first has the kernel write back what it holds over each hole that the answer would rest on.
    pub fn seek_exactly(&self, id: INodeNo, offset: u64, whence: Whence) -> Result<u64> {
        let file = self.file(id)?;
        if self.pool().check_confirmable().is_err() {
            return self.seek_coarsely(id, offset, whence);
        }
        let write_back_hole_at = |start| {
            let end = match self.seek_stored(id, start, Whence::Data) {
                Err(Error::PastEnd) => None,
                data => Some(data?),
            };
            self.write_back(file, end.map_or(Span::From(start), |end| Span::Between(start, end)))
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
