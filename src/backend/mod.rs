//! One small trait over a shard's files. All I/O to a shard crosses it, so faults are injected here.
//! A backend moves bytes and knows nothing of what they mean.

pub mod buffer;
pub mod demand;
pub mod dir;
pub mod disk;
pub mod location;
pub mod reply;
pub mod s3;
#[cfg(test)]
pub mod sim;
pub mod workers;

use std::io;
use std::ops::Range;

/// The two copies of a shard's label. A place that holds neither is not a shard.
pub const LABEL_FILES: [&str; 2] = ["label", "label.copy"];

/// The folder that holds segment files, which are the only files written with [`Backend::write`].
pub const SEGMENT_DIR: &str = "segments";

/// What the caller means to do with a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Look without keeping anyone out.
    Peek,
    /// Read, and keep writers out where that takes no write.
    Read,
    /// Write, as the only process to do so.
    Write,
}

/// The room on the device behind a shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What [`Backend::reserve`] holds. It is not among the free bytes.
    pub reserved_bytes: u64,
    /// What the filesystem keeps for root, if this process may use it. It is not among the free bytes either.
    pub privileged_bytes: u64,
    /// Equal for shards that draw on the same free space.
    pub device: Option<u64>,
}

impl Space {
    /// What the pool may count on for the data that it keeps.
    pub fn room_bytes(&self) -> u64 {
        self.free_bytes.saturating_add(self.reserved_bytes)
    }

    /// What it could write there at a pinch, in order to commit or to compact.
    pub fn utmost_bytes(&self) -> u64 {
        self.room_bytes().saturating_add(self.privileged_bytes)
    }
}

/// A shard's files. Names are relative and use `/`.
///
/// A file is either small and whole (`get`, `put`) or a segment file under [`SEGMENT_DIR`]
/// (`read`, `write`, `flush`). `ErrorKind::NotFound` always means that the shard answered and the
/// file is absent. `ErrorKind::NotConnected` means that the shard itself has gone.
pub trait Backend: Send + Sync {
    /// Takes the shard until `release`, and may be repeated. Fails with `ErrorKind::ResourceBusy`
    /// while another process holds it, and so does any later change by a writer that lost it.
    fn claim(&self, claim: Claim) -> io::Result<()>;

    /// Gives the shard up, and keeps nothing on it open. Until the next claim it can be read, and not changed.
    fn release(&self);

    /// Reads a whole small file, or its first `limit` bytes.
    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>>;

    /// Replaces a whole small file, atomically and durably.
    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()>;

    /// Fills `buffer` from `offset` and returns the count, which is short only at the file's end.
    /// It sees every `write` that has returned. Bytes never written read as zeros.
    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;

    /// Writes at `offset`, creating the file if need be. Nearly all writes append; a repair
    /// overwrites a range or fills a gap.
    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes the file and all writes to it durable. After a failure those writes count as lost.
    fn flush(&self, name: &str) -> io::Result<()>;

    /// The name of every file, small or segment. A listing that failed part-way is an error.
    fn list(&self) -> io::Result<Vec<String>>;

    /// Removes a file. An absent file is no error.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// The room left, or `None` for a store without a known limit.
    fn space(&self) -> io::Result<Option<Space>>;

    /// Fails if the shard's disk has gone. It does no I/O, so a disk that sleeps stays asleep.
    fn check_presence(&self) -> io::Result<()> {
        Ok(())
    }

    /// Has the filesystem count as free what it gives back only in its own time, as btrfs and XFS do.
    fn hasten_freeing(&self) {}

    /// Gives back the blocks in a range of a segment file. What was there is lost, and the length stays.
    fn hollow(&self, _name: &str, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether reads cross a network, so that other shards should be asked first.
    fn is_remote(&self) -> bool {
        false
    }

    /// Forgets cached bytes of a file, so that the next read asks the medium.
    fn evict(&self, _name: &str) {}

    /// Tidies a segment file that will grow no more. Its contents do not change.
    fn settle(&self, _name: &str) -> io::Result<()> {
        Ok(())
    }

    /// Sets room aside that is given up when a write finds the device full.
    fn reserve(&self, _bytes: u64) {}
}
