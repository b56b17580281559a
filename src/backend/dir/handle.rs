//! An open segment file. Bulk transfers bypass the host's page cache where the filesystem allows:
//! the mount has a page cache of its own, and a second copy costs as much CPU as hashing does.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::OnceLock;

use crate::backend::buffer::{BULK_BYTES, PAGE_BYTES};

pub struct Handle {
    pub file: File,
    pub writable: bool,
    direct: OnceLock<Option<File>>,
}

impl Handle {
    pub fn new(file: File, writable: bool) -> Self {
        // The daemon prefetches for itself; the kernel's guesses would only double small reads.
        let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
        Self {
            file,
            writable,
            direct: OnceLock::new(),
        }
    }

    /// The file opened for direct I/O, and how much of a transfer can go that way.
    fn direct(&self, buffer: &[u8], offset: u64) -> Option<(&File, usize)> {
        let aligned = buffer.as_ptr().addr().is_multiple_of(PAGE_BYTES) && offset.is_multiple_of(PAGE_BYTES as u64);
        let reopen = || {
            let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            OpenOptions::new()
                .read(true)
                .write(self.writable)
                .custom_flags(libc::O_DIRECT)
                .open(path)
                .ok()
        };
        let file = (aligned && buffer.len() >= BULK_BYTES).then(|| self.direct.get_or_init(reopen).as_ref())??;
        Some((file, buffer.len() - buffer.len() % PAGE_BYTES))
    }

    /// Fills `buffer`, and returns the count, which is short only at the file's end.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = match self.direct(buffer, offset) {
            Some((file, len)) => unless_refused(file.read_at(&mut buffer[..len], offset))?,
            None => 0,
        };
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    /// Drops the file's clean pages from the host's cache. It is advice, which the kernel may ignore.
    pub fn evict(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = match self.direct(bytes, offset) {
            Some((file, len)) => unless_refused(file.write_at(&bytes[..len], offset))?,
            None => 0,
        };
        let (rest, at) = (&bytes[written..], offset + written as u64);
        self.file.write_all_at(rest, at)?;
        if rest.len() >= BULK_BYTES {
            // Starting these on their way now keeps the next flush short.
            crate::sys::start_writeback(&self.file, at, rest.len() as u64);
        }
        Ok(())
    }
}

/// A filesystem that wants another alignment has moved nothing, and the page cache will do instead.
fn unless_refused(outcome: io::Result<usize>) -> io::Result<usize> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Interrupted) => Ok(0),
        outcome => outcome,
    }
}
