//! The system calls that have no safe wrapper. This is the only module with `unsafe` code,
//! and each block says why it is sound.
#![expect(unsafe_code, reason = "these calls have no safe wrapper")]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use linux_raw_sys::loop_device;
use rustix::thread::{UnshareFlags, unshare_unsafe};

/// Starts writing a range of a file to its medium, without waiting. It promises nothing.
pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // A failure does no harm: a call that does not wait takes no write error from the flush that follows.
    // SAFETY: the descriptor is open for the length of the call, and no memory is passed.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Which of the two processes this is, after a fork.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Forked {
    Parent,
    Child,
}

/// Call it before any thread is started.
pub fn fork() -> io::Result<Forked> {
    // A thread that has been joined is listed for a moment longer.
    let began = Instant::now();
    while has_other_threads() {
        if began.elapsed() >= Duration::from_secs(1) {
            return Err(io::Error::other("cannot fork once threads are running"));
        }
        thread::yield_now();
    }
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => Ok(Forked::Child),
        _ => Ok(Forked::Parent),
    }
}

fn has_other_threads() -> bool {
    // This only double-checks what the caller of `fork` has promised, so a system without /proc may go on.
    let Ok(threads) = fs::read_dir("/proc/self/task") else {
        return false;
    };
    threads.count() > 1
}

/// Has the allocator reuse stripe buffers, instead of mapping and faulting in each one afresh.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (libc::M_MMAP_THRESHOLD, 32 << 20),
        (libc::M_TRIM_THRESHOLD, 128 << 20),
        (libc::M_ARENA_MAX, 1),
    ] {
        // An option that is refused costs only speed.
        // SAFETY: mallopt takes plain integers and may be called at any time.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Gives this thread a root and a working directory that are its own to change.
pub fn own_root_and_directory() -> io::Result<()> {
    // SAFETY: only the sharing of descriptors matters to memory safety, and that stays as it is.
    Ok(unsafe { unshare_unsafe(UnshareFlags::FS) }?)
}

/// The number of a loop device that is free just now. `control` is /dev/loop-control.
pub fn free_loop_device(control: &File) -> io::Result<u32> {
    // SAFETY: the request takes no argument.
    let number = unsafe { libc::ioctl(control.as_raw_fd(), loop_device::LOOP_CTL_GET_FREE as _) };
    if number < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(number.cast_unsigned())
}

/// Backs a loop device with a file, until its last user lets go of it.
pub fn lend_loop_device(device: &File, backing: &impl AsRawFd) -> io::Result<()> {
    // SAFETY: the structure holds only integers, for which zero is a value.
    let mut config: loop_device::loop_config = unsafe { mem::zeroed() };
    config.fd = backing.as_raw_fd() as u32;
    config.info.lo_flags = loop_device::LO_FLAGS_AUTOCLEAR as u32;
    // SAFETY: the request reads one `loop_config`, which outlives the call.
    match unsafe { libc::ioctl(device.as_raw_fd(), loop_device::LOOP_CONFIGURE as _, &raw const config) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
