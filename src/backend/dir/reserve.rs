//! The file that holds a shard's reserve. Its blocks are preallocated past its end where that takes real
//! room, and are written where it does not, as on ZFS and NFS 3.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::root::Root;

pub const RESERVE_FILE: &str = "reserve";
/// The most that one call writes, so that the shard's other writes are not held up for long.
const STEP_BYTES: u64 = 16 << 20;

/// The room that the file takes. Blocks that have just been written may not be counted yet.
fn held_bytes(len: u64, blocks: u64) -> u64 {
    len.max(blocks.saturating_mul(512))
}

/// What the reserve in a shard's directory holds.
pub fn bytes_in(root: &Root) -> u64 {
    match root.stat(RESERVE_FILE) {
        Ok(found) => held_bytes(found.st_size as u64, found.st_blocks as u64),
        // A reserve that is absent, or cannot be looked at, is not counted on.
        Err(_) => 0,
    }
}

/// Makes the file hold `bytes`, or a step towards that. Returns what it holds.
pub fn fill(file: &File, bytes: u64) -> io::Result<u64> {
    let held = || file.metadata().map(|found| held_bytes(found.len(), found.blocks()));
    if held()? > bytes * 2 {
        file.set_len(0)?;
    }
    let len = file.metadata()?.len();
    if len == 0 {
        match rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, bytes) {
            Err(errno @ (Errno::NOSPC | Errno::DQUOT)) => return Err(errno.into()),
            Ok(()) if held()? >= bytes => return held(),
            // This filesystem does not preallocate. If something else is wrong, the write below says so.
            Ok(()) | Err(_) => {}
        }
    }
    // Zeros would be compressed or left out, and equal bytes shared.
    let mut noise = vec![0; bytes.saturating_sub(len).min(STEP_BYTES) as usize];
    fastrand::fill(&mut noise);
    file.write_all_at(&noise, len)?;
    file.sync_data()?;
    held()
}
