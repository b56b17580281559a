//! The system calls that have no safe wrapper. This is the only module with `unsafe` code.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// Starts writing a range of a file to its medium, without waiting. It promises nothing.
pub fn start_writeback(file: &File, offset: u64, len: u64) {
    // SAFETY: the descriptor is open for the length of the call, and no memory is passed.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Forks, and returns whether this is the child. Call it before any thread is started.
pub fn fork() -> io::Result<bool> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
        return Err(io::Error::other("cannot fork once threads are running"));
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
    for (option, value) in
        [(libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 128 << 20), (libc::M_ARENA_MAX, 1)]
    {
        // SAFETY: mallopt takes plain integers and may be called at any time.
        unsafe { libc::mallopt(option, value) };
    }
}
