//! Adapts fuser's calls to the namespace, and nothing more. There is no writeback cache: each write()
//! reaches the daemon before it returns, so a snapshot holds it and a full pool refuses it on the spot.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, Request, RequestId, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::caches::Span;
use super::caller::{Asker, new_inode, new_time};
use super::capacity::Capacity;
use super::changes::{Entry, Position};
use super::chattr::{Ioctl, Layout};
use super::errno::errno;
use super::gate::Gate;
use super::handles::{CachedPages, Handle};
use super::listing::{Detail, Fit, Listed};
use super::namespace::Namespace;
use super::nodes::Node;
use super::privileges::{Judgement, Writer};
use super::reply::{on_own_thread, send_attr, send_created, send_empty, send_entry, send_offset, send_xattr};
use crate::error::{Dismiss, Error, Result};
use crate::fs::attrs::{SetAttrs, XattrMode};
use crate::fs::items::{FileFlags, InodeNo, NAME_LIMIT, Timestamp};
use crate::fs::names::{NewInode, Removal, RenameMode};
use crate::fs::view::Whence;

const REQUEST_BYTES: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 40;
/// After a transfer this large, the cores are left to hashing.
const BULK_BYTES: usize = 128 << 10;
const STATFS_BYTES: u64 = 4096;

pub struct Adapter {
    pub space: Arc<Namespace>,
    pub gate: Arc<Gate>,
}

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Adapter {
    fn sync(&self, request: &Request, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        send_empty(reply, self.space.sync());
    }

    fn send_flags(&self, id: INodeNo, layout: Layout, room: u32, reply: ReplyIoctl) {
        let flags = self
            .space
            .look(id, Ok(FileFlags::NONE), |view, inode| Ok(view.inode(inode)?.flags));
        match flags {
            Ok(flags) => {
                let bytes = layout.encode(flags);
                reply.ioctl(0, &bytes[..bytes.len().min(room as usize)]);
            }
            Err(error) => reply.error(errno(error)),
        }
    }
}

fn new_file(mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    new_inode(libc::S_IFREG | mode & 0o7777, umask, owner)
}

fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Error::Invalid("unknown rename flags".into())),
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // With FUSE_ASYNC_DIO the kernel would neither sync such a write nor drop the pages that it outdates.
        let mut wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        if self.space.offer.allow_other {
            wanted.insert(InitFlags::FUSE_ALLOW_IDMAP);
        }
        if let Err(refused) = config.add_capabilities(wanted & config.capabilities()) {
            return Err(io::Error::other(format!("fuser refuses {refused:?}")));
        }
        config
            .set_max_write(REQUEST_BYTES)
            .ignore_because("the default size of a write does as well");
        config
            .set_max_background(BACKGROUND_REQUESTS)
            .ignore_because("the default number of requests does as well");
        Ok(())
    }

    fn destroy(&self) {
        self.space.sessions.end_mount(&self.space);
    }

    /// The kernel sends no more of these. `waiting` deals with processes that are killed.
    fn interrupt(&self, _: &Request, _: RequestId) -> Result<(), Errno> {
        Err(Errno::ENOSYS)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.gate.enter(request);
        send_entry(reply, self.space.lookup(parent, name.as_bytes(), request.pid()));
    }

    /// Takes no turn: one request may hold many of these, and a thread must not rest between them.
    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.space.forget(id, count);
    }

    fn getattr(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.gate.enter(request);
        send_attr(reply, self.space.attr(id));
    }

    fn statx(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let _turn = self.gate.enter(request);
        match self.space.attr(id) {
            Ok(found) => {
                let attr = StatxAttr {
                    btime: found.born.map(Timestamp::to_system),
                    ..found.attr.into()
                };
                reply.statx(&found.attr_ttl, &attr);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        id: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        strips: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.gate.enter(request);
        let set = SetAttrs {
            mode,
            uid,
            gid,
            size,
            accessed: atime.map(new_time),
            modified: mtime.map(new_time),
            ..SetAttrs::default()
        };
        let judgement = if strips {
            Judgement::StripSetId
        } else {
            Judgement::LeaveSetId
        };
        send_attr(reply, self.space.set_attrs(id, set, judgement, request.into()));
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        let _turn = self.gate.enter(request);
        let target = self
            .space
            .look(id, Err(Error::IsDirectory), |view, inode| view.read_link(inode));
        match target {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.gate.enter(request);
        let new = NewInode {
            device,
            ..new_inode(mode, umask, owner)
        };
        send_entry(reply, self.space.make(parent, Some(name.as_bytes()), new));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.gate.enter(request);
        // If the parent cannot be found, `make` meets the same error and reports it.
        if let Ok(Node::Snapshots(volume)) = self.space.node(parent) {
            let space = self.space.clone();
            let name = name.as_bytes().to_vec();
            let asker = Asker::from(request);
            on_own_thread(move || send_entry(reply, space.make_snapshot(volume, &name, asker)));
            return;
        }
        let new = new_inode(libc::S_IFDIR | mode & 0o7777, umask, owner);
        send_entry(reply, self.space.make(parent, Some(name.as_bytes()), new));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.gate.enter(request);
        let new = NewInode {
            target: target.as_os_str().as_bytes(),
            ..new_inode(libc::S_IFLNK | 0o777, 0, owner)
        };
        send_entry(reply, self.space.make(parent, Some(name.as_bytes()), new));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.gate.enter(request);
        let new = new_file(mode, umask, owner);
        send_created(reply, self.space.create(parent, Some(name.as_bytes()), new, flags));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.gate.enter(request);
        let new = new_file(mode, umask, owner);
        send_created(reply, self.space.create(parent, None, new, flags));
    }

    fn link(&self, request: &Request, id: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.gate.enter(request);
        send_entry(reply, self.space.link(id, Entry::new(parent, name)));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        let entry = Entry::new(parent, name);
        send_empty(reply, self.space.remove(entry, Removal::File, request.into()));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        let entry = Entry::new(parent, name);
        send_empty(reply, self.space.remove(entry, Removal::Dir, request.into()));
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        to_parent: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.gate.enter(request);
        let from = Entry::new(parent, name);
        let to = Entry::new(to_parent, to_name);
        match rename_mode(flags) {
            Ok(mode) => send_empty(reply, self.space.rename(from, to, mode, whiteout)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.gate.enter(request);
        match self.space.open(id, flags.0) {
            Ok(handle) => reply.opened(handle.number(), handle.flags()),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn read(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut turn = self.gate.enter(request);
        if size as usize >= BULK_BYTES {
            turn.leave_cores_free();
        }
        // If the file cannot be found, the read below meets the same error and reports it.
        if Handle::from(handle).is_direct
            && let Ok(file) = self.space.file(id)
        {
            let span = Span::Between(offset, offset.saturating_add(size.into()));
            if let Err(error) = self.space.catch_up_with_host(file, span) {
                return reply.error(errno(error));
            }
        }
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            let read = self.space.look(id, Err(Error::IsDirectory), |view, inode| {
                view.read(inode, offset, &mut buffer[..size as usize])
            });
            match read {
                Ok(count) => reply.data(&buffer[..count]),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn write(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_page = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mut turn = if is_page {
            self.gate.enter_for_kernel()
        } else {
            self.gate.enter(request)
        };
        if data.len() >= BULK_BYTES {
            turn.leave_cores_free();
        }
        let writer = if is_page {
            Writer::Kernel
        } else if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            Writer::Ordinary(request.into())
        } else {
            Writer::Privileged
        };
        let open_flags = if is_page { 0 } else { open_flags.0 };
        match self.space.write(id, handle.into(), open_flags, offset, data, writer) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => {
                if is_page {
                    self.space.note_lost_page(id, &error);
                }
                reply.error(errno(error));
            }
        }
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        // There is nothing to do at close(), and this tells the kernel to stop asking.
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self,
        _: &Request,
        id: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.gate.enter_for_kernel();
        if self.space.release(id, handle.into()) == CachedPages::MustGo {
            let space = self.space.clone();
            on_own_thread(move || space.forget_pages(id, Span::ALL));
        }
        reply.ok();
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(request, reply);
    }

    fn opendir(&self, request: &Request, id: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.gate.enter(request);
        reply.opened(self.space.listings.open(id, request.pid()), FopenFlags::empty());
    }

    fn readdir(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let _turn = self.gate.enter(request);
        let add = |Listed { offset, name, found }: Listed| {
            let is_full = reply.add(found.attr.ino, offset, found.attr.kind, name);
            if is_full { Fit::NoRoom } else { Fit::Added }
        };
        match self.space.list(id, handle, offset, Detail::Names, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        request: &Request,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.gate.enter(request);
        let add = |Listed { offset, name, found }: Listed| {
            let is_full = reply.add_with_ttls(
                found.attr.ino,
                offset,
                name,
                &found.attr_ttl,
                &found.name_ttl,
                &found.attr,
                found.generation,
            );
            if is_full { Fit::NoRoom } else { Fit::Added }
        };
        match self.space.list(id, handle, offset, Detail::Attributes, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        let _turn = self.gate.enter_for_kernel();
        self.space.listings.close(handle);
        reply.ok();
    }

    fn statfs(&self, request: &Request, id: INodeNo, reply: ReplyStatfs) {
        let _turn = self.gate.enter(request);
        let Capacity {
            total_bytes,
            unused_bytes,
            available_bytes,
        } = self.space.capacity(id);
        let inodes = 1u64 << InodeNo::BITS;
        let free_inodes = inodes.saturating_sub(self.space.fs().counters().inode.0);
        reply.statfs(
            (total_bytes - unused_bytes).div_ceil(STATFS_BYTES) + unused_bytes / STATFS_BYTES,
            unused_bytes / STATFS_BYTES,
            available_bytes / STATFS_BYTES,
            inodes,
            free_inodes,
            STATFS_BYTES as u32,
            NAME_LIMIT as u32,
            STATFS_BYTES as u32,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        id: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.gate.enter(request);
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let outcome = self.space.set_xattr(id, name.as_bytes(), value, mode, request.into());
        send_empty(reply, outcome);
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.gate.enter(request);
        send_xattr(reply, room, self.space.xattr(id, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.gate.enter(request);
        send_xattr(reply, room, self.space.xattr_list(id, request.into()));
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        send_empty(reply, self.space.remove_xattr(id, name.as_bytes(), request.into()));
    }

    fn ioctl(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let _turn = self.gate.enter(request);
        match Ioctl::parse(command, input) {
            Ok(Ioctl::Get(layout)) => self.send_flags(id, layout, room, reply),
            Ok(Ioctl::Set(flags)) => {
                let space = self.space.clone();
                on_own_thread(move || match space.set_flags(id, flags) {
                    Ok(()) => reply.ioctl(0, &[]),
                    Err(error) => reply.error(errno(error)),
                });
            }
            Ok(Ioctl::Other) => reply.error(Errno::from_i32(libc::ENOTTY)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn fallocate(
        &self,
        request: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.gate.enter(request);
        send_empty(reply, self.space.allocate(id, offset, len, mode, request.into()));
    }

    fn lseek(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.gate.enter(request);
        let offset = offset as u64;
        let whence = match whence {
            libc::SEEK_DATA => Whence::Data,
            _ => Whence::Hole,
        };
        let stored = self.space.seek_stored(id, offset, whence);
        if !self.space.may_mislead(id, offset, whence, &stored) {
            send_offset(reply, stored);
        } else if Handle::from(handle).can_be_mapped() {
            let space = self.space.clone();
            on_own_thread(move || send_offset(reply, space.seek_exactly(id, offset, whence)));
        } else {
            send_offset(reply, self.space.seek_coarsely(id, offset, whence));
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_at: u64,
        to: INodeNo,
        _: FileHandle,
        to_at: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.gate.enter(request);
        let from = Position { id: from, at: from_at };
        let to = Position { id: to, at: to_at };
        match self.space.share(from, to, len, request.into()) {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(errno(error)),
        }
    }
}
