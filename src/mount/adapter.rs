//! Adapts fuser's calls to the namespace, and nothing more. There is no writeback cache: each write()
//! reaches the daemon before it returns, so a snapshot holds it and a full pool refuses it on the spot.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite,
    ReplyXattr, Request, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::caches::Span;
use super::caller::{Asker, Capability, new_inode, new_time};
use super::chattr::Ioctl;
use super::errno::errno;
use super::gate::Gate;
use super::handles::Handle;
use super::listing::{Detail, Listed};
use super::namespace::{Found, Namespace};
use super::nodes::Node;
use super::privileges::{self, Writer};
use super::reply::{answer, apart, send_created, send_entry, send_xattr};
use crate::error::Error;
use crate::fs::attrs::{SetAttrs, XattrMode};
use crate::fs::items::{FileFlags, InodeNo, NAME_LIMIT, Timestamp};
use crate::fs::names::Removal;
use crate::fs::names::{NewInode, RenameMode};
use crate::fs::view::Whence;
use crate::fs::{Cost, Txn, acl};

const REQUEST_BYTES: u32 = 1 << 20;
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
        answer!(reply, self.space.sync(), |()| reply.ok());
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // With FUSE_ASYNC_DIO the kernel would neither sync such a write nor drop the pages that it outdates.
        let wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | if self.space.offer.allow_other {
                InitFlags::FUSE_ALLOW_IDMAP
            } else {
                InitFlags::empty()
            };
        if let Err(refused) = config.add_capabilities(wanted & config.capabilities()) {
            return Err(std::io::Error::other(format!("fuser refuses {refused:?}")));
        }
        // Where these are out of range, the defaults do.
        let _ = (config.set_max_write(REQUEST_BYTES), config.set_max_background(32));
        Ok(())
    }

    fn destroy(&self) {
        self.space.sessions.see_off(&self.space);
    }

    /// The kernel sends no more of these. `waiting` deals with processes that are killed.
    fn interrupt(&self, _: &Request, _: fuser::RequestId) -> Result<(), Errno> {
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
        answer!(reply, self.space.attr(id), |found| reply
            .attr(&found.attr_ttl, &found.attr));
    }

    fn statx(&self, request: &Request, id: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let _turn = self.gate.enter(request);
        answer!(reply, self.space.attr(id), |found| {
            reply.statx(
                &found.attr_ttl,
                &StatxAttr {
                    btime: found.born.map(Timestamp::to_system),
                    ..found.attr.into()
                },
            )
        });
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
        let (accessed, modified) = (atime.map(new_time), mtime.map(new_time));
        let set = SetAttrs {
            mode,
            uid,
            gid,
            size,
            accessed,
            modified,
            ..SetAttrs::default()
        };
        answer!(reply, self.space.set_attrs(id, set, strips, request.into()), |found| {
            reply.attr(&found.attr_ttl, &found.attr)
        });
    }

    fn readlink(&self, request: &Request, id: INodeNo, reply: ReplyData) {
        let _turn = self.gate.enter(request);
        answer!(
            reply,
            self.space
                .look(id, Err(Error::IsDirectory), |view, inode| view.read_link(inode)),
            |target| { reply.data(&target) }
        );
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
        send_entry(
            reply,
            self.space.make(
                parent,
                Some(name.as_bytes()),
                NewInode {
                    device,
                    ..new_inode(mode, umask, owner)
                },
            ),
        );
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
        if let Ok(Node::Snapshots(volume)) = self.space.node(parent) {
            let (space, name, asker) = (self.space.clone(), name.as_bytes().to_vec(), request.into());
            return apart(move || send_entry(reply, space.make_snapshot(volume, &name, asker)));
        }
        send_entry(
            reply,
            self.space.make(
                parent,
                Some(name.as_bytes()),
                new_inode(libc::S_IFDIR | mode & 0o7777, umask, owner),
            ),
        );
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
        send_created(
            reply,
            self.space.create(
                parent,
                Some(name.as_bytes()),
                new_inode(libc::S_IFREG | mode & 0o7777, umask, owner),
                flags,
            ),
        );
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
        send_created(
            reply,
            self.space.create(
                parent,
                None,
                new_inode(libc::S_IFREG | mode & 0o7777, umask, owner),
                flags,
            ),
        );
    }

    fn link(&self, request: &Request, id: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.gate.enter(request);
        send_entry(reply, self.space.link(id, (parent, name.as_bytes())));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        answer!(
            reply,
            self.space
                .remove((parent, name.as_bytes()), Removal::File, request.into()),
            |()| reply.ok()
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        answer!(
            reply,
            self.space
                .remove((parent, name.as_bytes()), Removal::Dir, request.into()),
            |()| reply.ok()
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.gate.enter(request);
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Ok(RenameMode::Replace),
            libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
            libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
            _ => Err(Error::Invalid("unknown rename flags".into())),
        };
        answer!(
            reply,
            mode.and_then(|mode| self.space.rename(
                (parent, name.as_bytes()),
                (to, to_name.as_bytes()),
                mode,
                whiteout
            )),
            |()| reply.ok()
        );
    }

    fn open(&self, request: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.gate.enter(request);
        answer!(reply, self.space.open(id, flags.0), |handle| reply
            .opened(handle.number(), handle.flags()));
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
        if Handle::from(handle).is_direct
            && let Ok(file) = self.space.file(id)
            && let Err(error) = self
                .space
                .catch_up_with_host(file, Span::Between(offset, offset.saturating_add(size.into())))
        {
            return reply.error(errno(error));
        }
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            let read = self.space.look(id, Err(Error::IsDirectory), |view, inode| {
                view.read(inode, offset, &mut buffer[..size as usize])
            });
            answer!(reply, read, |count| reply.data(&buffer[..count]));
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
        let (writer, open_flags) = if is_page {
            (Writer::Kernel, 0)
        } else if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            (Writer::Ordinary(request.into()), open_flags.0)
        } else {
            (Writer::Privileged, open_flags.0)
        };
        let written = self.space.write(id, handle.into(), open_flags, offset, data, writer);
        if is_page && let Err(cause) = &written {
            self.space.note_lost_page(id, cause);
        }
        answer!(reply, written, |()| reply.written(data.len() as u32));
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
        if self.space.release(id, handle.into()) {
            let space = self.space.clone();
            apart(move || space.forget_pages(id, Span::ALL));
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
        let add = |Listed { offset, name, found }: Listed| !reply.add(found.attr.ino, offset, found.attr.kind, name);
        answer!(reply, self.space.list(id, handle, offset, Detail::Names, add), |()| {
            reply.ok()
        });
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
            let Found {
                attr,
                generation,
                attr_ttl,
                name_ttl,
                ..
            } = found;
            !reply.add_with_ttls(attr.ino, offset, name, &attr_ttl, &name_ttl, &attr, generation)
        };
        answer!(
            reply,
            self.space.list(id, handle, offset, Detail::Attributes, add),
            |()| reply.ok()
        );
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        let _turn = self.gate.enter_for_kernel();
        self.space.listings.close(handle);
        reply.ok();
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.gate.enter(request);
        let (used_bytes, free_bytes) = self.space.pool().fresh_usage();
        let (free, inodes) = (free_bytes / STATFS_BYTES, 1u64 << InodeNo::BITS);
        let free_inodes = inodes.saturating_sub(self.space.fs().counters().inode.0);
        reply.statfs(
            used_bytes.div_ceil(STATFS_BYTES) + free,
            free,
            free,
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
        let set = |txn: &mut Txn, inode| {
            txn.set_xattr(inode, name.as_bytes(), value, mode, |inode| {
                privileges::keeps_setgid(inode, request.into())
            })
        };
        // The kernel checks who may write in these namespaces, and in no others.
        let spaces = ["user.", "trusted.", "security."];
        let outcome = match spaces
            .iter()
            .find_map(|space| name.as_bytes().strip_prefix(space.as_bytes()))
        {
            Some([]) => Err(Error::Invalid("the attribute has no name".into())),
            None if ![acl::ACCESS, acl::DEFAULT].contains(&name.as_bytes()) => Err(Error::Unsupported),
            _ => self.space.edit(id, Cost::Adds(value.len() as u64), set),
        };
        answer!(reply, outcome, |()| reply.ok());
    }

    fn getxattr(&self, request: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.gate.enter(request);
        send_xattr(
            reply,
            room,
            self.space
                .look(id, Ok(None), |view, inode| view.xattr(inode, name.as_bytes()))
                .and_then(|value| value.ok_or(Error::NoXattr)),
        );
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.gate.enter(request);
        // The kernel guards the values, so a caller that is unknown may see the names.
        let is_trusted = || {
            Asker::from(request)
                .identify()
                .is_none_or(|caller| caller.has(Capability::Administer))
        };
        let visible = |name: &Vec<u8>| !name.starts_with(b"trusted.") || is_trusted();
        let join = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .filter(visible)
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        send_xattr(
            reply,
            room,
            self.space
                .look(id, Ok(Vec::new()), |view, inode| view.xattr_names(inode))
                .map(join),
        );
    }

    fn removexattr(&self, request: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter(request);
        answer!(
            reply,
            self.space.remove_xattr(id, name.as_bytes(), request.into()),
            |()| reply.ok()
        );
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
            Ioctl::Get(layout) => {
                let flags = self
                    .space
                    .look(id, Ok(FileFlags::NONE), |view, inode| Ok(view.inode(inode)?.flags));
                answer!(reply, flags.map(|flags| layout.encode(flags)), |bytes| reply
                    .ioctl(0, &bytes[..bytes.len().min(room as usize)]));
            }
            Ioctl::Set(flags) => {
                let space = self.space.clone();
                apart(move || {
                    answer!(reply, flags.and_then(|flags| space.set_flags(id, flags)), |()| reply
                        .ioctl(0, &[]))
                });
            }
            Ioctl::Other => reply.error(Errno::from_i32(libc::ENOTTY)),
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
        answer!(
            reply,
            self.space.allocate(id, offset, len, mode, request.into()),
            |()| reply.ok()
        );
    }

    fn lseek(&self, request: &Request, id: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.gate.enter(request);
        let (offset, whence) = (
            offset as u64,
            if whence == libc::SEEK_DATA {
                Whence::Data
            } else {
                Whence::Hole
            },
        );
        let mut found = self.space.seek_stored(id, offset, whence);
        if self.space.may_mislead(id, offset, whence, &found) {
            if Handle::from(handle).can_be_mapped() {
                let space = self.space.clone();
                return apart(move || {
                    answer!(reply, space.seek_exactly(id, offset, whence), |offset| reply
                        .offset(offset as i64))
                });
            }
            found = self.space.seek_coarsely(id, offset, whence);
        }
        answer!(reply, found, |offset| reply.offset(offset as i64));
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
        let shared = self.space.share((from, from_at), (to, to_at), len, request.into());
        answer!(reply, shared, |count| reply.written(count as u32));
    }
}
