//! Adapts fuser's calls to the namespace, and nothing more. There is no writeback cache: each write()
//! reaches the daemon before it returns, so a snapshot holds it and a full pool refuses it on the spot.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request,
    TimeOrNow, WriteFlags,
};

use super::caller::{is_in_group, new_inode, timestamp};
use super::gate::Gate;
use super::namespace::{Found, LONG, Listed, Namespace, attr_of};
use super::nodes::Node;
use super::reply::{WRITABLE, answer, send_created, send_entry, send_xattr};
use crate::error::{Error, Result};
use crate::fs::attrs::{SetAttrs, XattrMode};
use crate::fs::items::{Inode, InodeNo, NAME_LIMIT};
use crate::fs::names::{NewInode, RenameMode};
use crate::fs::{Cost, acl};

const REQUEST_BYTES: u32 = 1 << 20;
/// After a transfer this large, the cores are left to hashing.
const BULK_BYTES: usize = 128 << 10;
/// The most that one `copy_file_range` covers; its reply counts in 32 bits.
const SHARE_BYTES: u64 = 1 << 30;
const STATFS_BYTES: u64 = 4096;

pub struct Adapter {
    pub space: Arc<Namespace>,
    pub gate: Arc<Gate>,
}

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Adapter {
    /// Reads from the inode behind an id. A graft has nothing to read, and gives `otherwise`.
    fn look<T>(
        &self,
        id: INodeNo,
        otherwise: Result<T>,
        mut read: impl FnMut(&crate::fs::view::View, InodeNo) -> Result<T>,
    ) -> Result<T> {
        if let Node::File(volume, inode) = self.space.node(id) {
            self.space.fs().look(volume, |view| read(view, inode))
        } else {
            otherwise
        }
    }

    fn sync(&self, reply: ReplyEmpty) {
        // Programs know EIO as "your data is not safe"; EROFS from fsync means "there was nothing to do".
        answer!(reply, self.space.fs().sync().map_err(|error| Error::Failed(format!("fsync failed: {error}"))), |()| {
            reply.ok()
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_ASYNC_DIO;
        let _ = (
            config.add_capabilities(wanted & config.capabilities()),
            config.set_max_write(REQUEST_BYTES),
            config.set_max_background(32),
        );
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.gate.enter();
        // Node 0 lets the kernel remember that the name is absent.
        let absent = || Found { attr: attr_of(INodeNo(0), &Inode::default()), name_ttl: LONG };
        send_entry(reply, self.space.lookup(parent, name.as_bytes()).map(|found| found.unwrap_or_else(absent)));
    }

    /// Takes no turn: one request may hold many of these, and a thread must not rest between them.
    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        self.space.forget(id, count);
    }

    fn getattr(&self, _: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.gate.enter();
        answer!(reply, self.space.attr(self.space.node(id)), |attr| reply.attr(&LONG, &attr));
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
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.gate.enter();
        // A request to change nothing comes before each write, fallocate or copy to a privileged file.
        let is_bare = mode.or(uid).or(gid).is_none() && size.is_none() && atime.or(mtime).is_none();
        let drop_privileges = drop_privileges || (is_bare && request.uid() != Some(0));
        let (accessed, modified) = (atime.map(timestamp), mtime.map(timestamp));
        let mut set = SetAttrs { mode, uid, gid, size, accessed, modified, drop_privileges };
        let changed = self.space.edit(id, Cost::Alters, |txn, number| {
            // Someone outside the file's group clears setgid even where the group cannot execute.
            if let Some(inode) = (drop_privileges && mode.is_none()).then(|| txn.inode(number)).transpose()?
                && inode.mode & libc::S_ISGID != 0
                && !inode.is_dir()
                && !is_in_group(request, inode.gid)
            {
                set.mode = Some(inode.mode & !(libc::S_ISUID | libc::S_ISGID));
            }
            txn.set_attrs(number, set)
        });
        answer!(reply, changed, |inode| reply.attr(&LONG, &attr_of(id, &inode)));
    }

    fn readlink(&self, _: &Request, id: INodeNo, reply: ReplyData) {
        let _turn = self.gate.enter();
        answer!(reply, self.look(id, Err(Error::IsDirectory), |view, inode| view.read_link(inode)), |target| reply
            .data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.gate.enter();
        send_entry(
            reply,
            self.space.make(parent, Some(name.as_bytes()), NewInode { device, ..new_inode(mode, umask, owner) }),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.gate.enter();
        send_entry(
            reply,
            self.space.make(parent, Some(name.as_bytes()), new_inode(libc::S_IFDIR | mode & 0o7777, umask, owner)),
        );
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let _turn = self.gate.enter();
        let new = NewInode { target: target.as_os_str().as_bytes(), ..new_inode(libc::S_IFLNK | 0o777, 0, owner) };
        send_entry(reply, self.space.make(parent, Some(name.as_bytes()), new));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.gate.enter();
        send_created(
            reply,
            self.space.make(parent, Some(name.as_bytes()), new_inode(libc::S_IFREG | mode & 0o7777, umask, owner)),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.gate.enter();
        send_created(reply, self.space.make(parent, None, new_inode(libc::S_IFREG | mode & 0o7777, umask, owner)));
    }

    fn link(&self, _: &Request, id: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.gate.enter();
        send_entry(reply, self.space.link(id, parent, name.as_bytes()));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        answer!(reply, self.space.remove(request.uid(), parent, name.as_bytes(), false), |()| reply.ok());
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        answer!(reply, self.space.remove(request.uid(), parent, name.as_bytes(), true), |()| reply.ok());
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        to: INodeNo,
        to_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.gate.enter();
        let mode = match flags.bits() {
            0 => Ok(RenameMode::Replace),
            libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
            libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
            _ => Err(Error::Invalid("unknown rename flags".into())),
        };
        answer!(
            reply,
            mode.and_then(|mode| self.space.rename((parent, name.as_bytes()), (to, to_name.as_bytes()), mode)),
            |()| reply.ok()
        );
    }

    fn open(&self, _: &Request, id: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.gate.enter();
        let writes = flags.0 & libc::O_ACCMODE != libc::O_RDONLY;
        let fs = self.space.fs();
        let allowed = self
            .space
            .file(id)
            .and_then(|(volume, _)| if writes { fs.check_live(volume) } else { fs.view(volume).map(drop) });
        answer!(reply, allowed, |()| reply.opened(FileHandle(writes.into()), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn read(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut turn = self.gate.enter();
        if size as usize >= BULK_BYTES {
            turn.leave_cores_free();
        }
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(size as usize), 0);
            let read = self.look(id, Err(Error::IsDirectory), |view, inode| {
                view.read(inode, offset, &mut buffer[..size as usize])
            });
            answer!(reply, read, |count| reply.data(&buffer[..count]));
        });
    }

    fn write(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut turn = self.gate.enter();
        if data.len() >= BULK_BYTES {
            turn.leave_cores_free();
        }
        let written = self.space.edit(id, Cost::Adds(data.len() as u64), |txn, inode| {
            txn.write(inode, offset, data)?;
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                && txn.inode(inode)?.mode & (libc::S_ISUID | libc::S_ISGID) != 0
            {
                txn.set_attrs(inode, SetAttrs { drop_privileges: true, ..SetAttrs::default() })?;
            }
            Ok(())
        });
        answer!(reply, written, |()| reply.written(data.len() as u32));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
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
        let _turn = self.gate.enter();
        if handle == WRITABLE && self.space.fs().chunk_bytes().is_some() {
            // A tail that cannot be packed now stays in the tree, where it is just as safe.
            let _ = self.space.edit(id, Cost::Alters, |txn, inode| txn.settle(inode));
        }
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        self.sync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        self.sync(reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        self.sync(reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.gate.enter();
        reply.opened(FileHandle(self.space.open_dir()), FopenFlags::empty());
    }

    fn readdir(&self, _: &Request, id: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let _turn = self.gate.enter();
        let add = |Listed { offset, name, found }: Listed| !reply.add(found.attr.ino, offset, found.attr.kind, name);
        answer!(reply, self.space.list(id, handle.0, offset, false, add), |()| reply.ok());
    }

    fn readdirplus(&self, _: &Request, id: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        let _turn = self.gate.enter();
        let mut sent = 0;
        let add = |Listed { offset, name, found }: Listed| {
            let fits = !reply.add(found.attr.ino, offset, name, &found.name_ttl, &found.attr, Generation(0));
            // The kernel takes a reference to every entry but `.` and `..`.
            if fits && offset > 2 {
                self.space.references.add(found.attr.ino);
            }
            sent += usize::from(fits);
            fits
        };
        // Entries that have been counted must be sent; the next call meets the error again.
        let listed = self.space.list(id, handle.0, offset, true, add);
        answer!(reply, listed.or_else(|error| if sent > 0 { Ok(()) } else { Err(error) }), |()| reply.ok());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        self.space.close_dir(handle.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.gate.enter();
        self.space.pool.blocks().look_at_room();
        let (used_bytes, free_bytes) = self.space.pool.usage();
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
        let _turn = self.gate.enter();
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let set = |txn: &mut crate::fs::Txn, inode| {
            txn.set_xattr(inode, name.as_bytes(), value, mode, |gid| is_in_group(request, gid))
        };
        // The kernel checks who may write in these namespaces, and in no others.
        let spaces = ["user.", "trusted.", "security."];
        let outcome = match spaces.iter().find_map(|space| name.as_bytes().strip_prefix(space.as_bytes())) {
            Some([]) => Err(Error::Invalid("the attribute has no name".into())),
            None if ![acl::ACCESS, acl::DEFAULT].contains(&name.as_bytes()) => Err(Error::Unsupported),
            _ => self.space.edit(id, Cost::Adds(value.len() as u64), set),
        };
        answer!(reply, outcome, |()| reply.ok());
    }

    fn getxattr(&self, _: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.gate.enter();
        send_xattr(
            reply,
            room,
            self.look(id, Ok(None), |view, inode| view.xattr(inode, name.as_bytes()))
                .and_then(|value| value.ok_or(Error::NoXattr)),
        );
    }

    fn listxattr(&self, request: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.gate.enter();
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let join = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        send_xattr(reply, room, self.look(id, Ok(Vec::new()), |view, inode| view.xattr_names(inode)).map(join));
    }

    fn removexattr(&self, _: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        answer!(
            reply,
            self.space.edit(id, Cost::Alters, |txn, inode| txn.remove_xattr(inode, name.as_bytes())),
            |()| { reply.ok() }
        );
    }

    fn fallocate(&self, _: &Request, id: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        let _turn = self.gate.enter();
        let (range, grow) = (offset..offset.saturating_add(len), mode & libc::FALLOC_FL_KEEP_SIZE == 0);
        // Copy-on-write cannot set blocks aside for a file, so plain allocation only checks that they exist now.
        let outcome = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => self.look(id, Ok(0), |view, inode| Ok(view.inode(inode)?.allocated)).and_then(|allocated| {
                self.space.edit(id, Cost::Foresees(len.min(range.end.saturating_sub(allocated))), |txn, inode| {
                    txn.allocate(inode, range.clone(), false, grow)
                })
            }),
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
                self.space.edit(id, Cost::Alters, |txn, inode| txn.allocate(inode, range.clone(), true, grow))
            }
            _ => Err(Error::Unsupported),
        };
        answer!(reply, outcome, |()| reply.ok());
    }

    fn lseek(&self, _: &Request, id: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.gate.enter();
        let found = self.look(id, Err(Error::IsDirectory), |view, inode| {
            view.seek(inode, offset as u64, whence == libc::SEEK_DATA)
        });
        answer!(reply, found, |offset| reply.offset(offset as i64));
    }

    fn copy_file_range(
        &self,
        _: &Request,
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
        let _turn = self.gate.enter();
        let files = self.space.file(from).and_then(|from| Ok((from, self.space.file(to)?)));
        let shared = files.and_then(|(from, to)| {
            self.space.fs().share((from.0, from.1, from_at), (to.0, to.1, to_at), len.min(SHARE_BYTES))
        });
        answer!(reply, shared, |count| reply.written(count as u32));
    }
}
