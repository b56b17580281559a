//! An open segment file. Bulk transfers bypass the host's page cache where the filesystem allows:
//! the mount has a page cache of its own, and a second copy costs as much CPU as hashing does.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::OnceLock;

use rustix::fs::{Advice, fadvise};

use crate::backend::buffer::{BULK_BYTES, PAGE_BYTES};
use crate::error::Dismiss;
use crate::sys;

/// What an open file is good for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadWrite,
}

pub struct Handle {
    pub file: File,
    access: Access,
    direct: OnceLock<Option<File>>,
}

impl Handle {
    pub fn new(file: File, access: Access) -> Self {
        // The daemon prefetches for itself; the kernel's guesses would only double small reads.
        fadvise(&file, 0, None, Advice::Random).ignore_because("the kernel's readahead costs only time");
        Self {
            file,
            access,
            direct: OnceLock::new(),
        }
    }

    pub fn allows(&self, wanted: Access) -> bool {
        wanted == Access::Read || self.access == Access::ReadWrite
    }

    /// The file opened for direct I/O, and how much of a transfer can go that way.
    fn direct(&self, buffer: &[u8], offset: u64) -> Option<(&File, usize)> {
        let is_aligned = buffer.as_ptr().addr().is_multiple_of(PAGE_BYTES) && offset.is_multiple_of(PAGE_BYTES as u64);
        if !is_aligned || buffer.len() < BULK_BYTES {
            return None;
        }
        let file = self.direct.get_or_init(|| self.reopen_direct()).as_ref()?;
        Some((file, buffer.len() - buffer.len() % PAGE_BYTES))
    }

    fn reopen_direct(&self) -> Option<File> {
        OpenOptions::new()
            .read(true)
            .write(self.access == Access::ReadWrite)
            .custom_flags(libc::O_DIRECT)
            .open(format!("/proc/self/fd/{}", self.file.as_raw_fd()))
            .ok_because("without direct I/O, the same bytes go through the page cache")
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
        fadvise(&self.file, 0, None, Advice::DontNeed)
            .ignore_because("even advice that is accepted may leave pages cached");
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = match self.direct(bytes, offset) {
            Some((file, len)) => unless_refused(file.write_at(&bytes[..len], offset))?,
            None => 0,
        };
        let rest = &bytes[written..];
        let at = offset + written as u64;
        self.file.write_all_at(rest, at)?;
        if rest.len() >= BULK_BYTES {
            // Starting these on their way now keeps the next flush short.
            sys::start_writeback(&self.file, at, rest.len() as u64);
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
