//! Mounts as the type `fuseblk`, the only one for which the kernel passes `sync` on and makes `umount` wait.
//! That type wants a block device, so it gets an empty loop device, which goes away with the mount.

use std::ffi::CStr;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;

use rustix::fs::{CWD, FileType, MemfdFlags, Mode};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags};

use crate::sys;
use crate::text;

/// Another process may take a free loop device first.
const TRIES: usize = 64;

fn open(path: &str) -> io::Result<File> {
    let opened = OpenOptions::new().read(true).write(true).open(path);
    opened.map_err(|error| io::Error::other(format!("--blkdev needs a loop device, and cannot open {path}: {error}")))
}

fn free(control: &File) -> io::Result<u32> {
    sys::free_loop_device(control)
        .map_err(|error| io::Error::other(format!("--blkdev finds no free loop device: {error}")))
}

fn empty_loop_device() -> io::Result<File> {
    let control = open("/dev/loop-control")?;
    let backing = rustix::fs::memfd_create("shardfs", MemfdFlags::CLOEXEC)?;
    for _ in 0..TRIES {
        let device = open(&format!("/dev/loop{}", free(&control)?))?;
        match sys::lend_loop_device(&device, &backing) {
            Ok(()) => return Ok(device),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
            Err(error) => return Err(error),
        }
    }
    Err(io::Error::other(
        "--blkdev needs a loop device, and each free one was taken at once",
    ))
}

/// Whether this release of Linux is 6.18 or later. A number that is missing counts as lower than any.
fn passes_sync_on(release: &str) -> bool {
    let mut parts = release.split(['.', '-']);
    let major = parts.next().and_then(text::decimal);
    let minor = parts.next().and_then(text::decimal);
    (major, minor) >= (Some(6), Some(18))
}

/// The mount table shows the device under the path by which it was named, and `mount -a`, `df` and shardfs all
/// look there for the pool. So a thread names it from a scratch root of its own, in which that path is the device.
pub fn mount(source: &str, mountpoint: &Path, flags: MountFlags, data: &CStr) -> io::Result<()> {
    if !passes_sync_on(&rustix::system::uname().release().to_string_lossy()) {
        log::warn!("before Linux 6.18, `umount` waits for the pool but `sync` does not: use `shardfs sync`");
    }
    let device = empty_loop_device()?;
    let number = device.metadata()?.rdev();
    let target = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_PATH)
        .open(mountpoint)?;
    let tmpfs = rustix::mount::fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    rustix::mount::fsconfig_create(&tmpfs)?;
    let scratch = rustix::mount::fsmount(&tmpfs, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let in_scratch_root = || {
        sys::own_root_and_directory()?;
        rustix::process::fchdir(&scratch)?;
        rustix::process::chroot(".")?;
        if let Some(parent) = Path::new(source).parent() {
            fs::create_dir_all(parent)?;
        }
        rustix::fs::mknodat(CWD, source, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number)?;
        rustix::process::fchdir(&target)?;
        rustix::mount::mount(source, ".", "fuseblk", flags, data)?;
        Ok(())
    };
    thread::scope(|scope| {
        let mounting = thread::Builder::new().spawn_scoped(scope, in_scratch_root)?;
        // A panic has printed its own message.
        let Ok(mounted) = mounting.join() else {
            return Err(io::Error::other("the thread that mounts has failed"));
        };
        mounted
    })
}
