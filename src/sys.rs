//! The system calls that have no safe wrapper. This is the only module with `unsafe` code.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use linux_raw_sys::loop_device;

/// Starts writing a range of a file to its medium, without waiting. It promises nothing.
pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // SAFETY: the descriptor is open for the length of the call, and no memory is passed.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Forks, and returns whether this is the child. Call it before any thread is started.
pub fn fork() -> io::Result<bool> {
    // A thread that has been joined is listed for a moment longer.
    let began = std::time::Instant::now();
    while std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        if began.elapsed().as_secs() > 0 {
            return Err(io::Error::other("cannot fork once threads are running"));
        }
        std::thread::yield_now();
    }
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        pid => Ok(pid == 0),
    }
}

/// Has the allocator reuse stripe buffers, instead of mapping and faulting in each one afresh.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (option, value) in [
        (libc::M_MMAP_THRESHOLD, 32 << 20),
        (libc::M_TRIM_THRESHOLD, 128 << 20),
        (libc::M_ARENA_MAX, 1),
    ] {
        // SAFETY: mallopt takes plain integers and may be called at any time.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Gives this thread a root and a working directory that are its own to change.
pub fn own_root_and_directory() -> io::Result<()> {
    // SAFETY: only the sharing of descriptors matters to memory safety, and that stays as it is.
    Ok(unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::FS) }?)
}

/// The number of a loop device that is free just now. `control` is /dev/loop-control.
pub fn free_loop_device(control: &File) -> io::Result<u32> {
    // SAFETY: the request takes no argument.
    let number = unsafe { libc::ioctl(control.as_raw_fd(), loop_device::LOOP_CTL_GET_FREE as _) };
    u32::try_from(number).map_err(|_| io::Error::last_os_error())
}

/// Backs a loop device with a file, until its last user lets go of it.
pub fn lend_loop_device(device: &File, backing: &impl AsRawFd) -> io::Result<()> {
    // SAFETY: the structure holds only integers, for which zero is a value.
    let mut config: loop_device::loop_config = unsafe { std::mem::zeroed() };
    config.fd = backing.as_raw_fd() as u32;
    config.info.lo_flags = loop_device::LO_FLAGS_AUTOCLEAR as u32;
    // SAFETY: the request reads one `loop_config`, which outlives the call.
    match unsafe { libc::ioctl(device.as_raw_fd(), loop_device::LOOP_CONFIGURE as _, &raw const config) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
