//! Sends outcomes to the kernel: a value if all went well, and otherwise its errno.

use fuser::{Errno, FileHandle, FopenFlags, Generation, ReplyCreate, ReplyEntry, ReplyXattr};

use super::namespace::{Found, LONG};
use crate::error::Result;

/// The handle of every file that is open for writing.
pub const WRITABLE: FileHandle = FileHandle(1);

/// Sends `$outcome` through `$reply`, as `$send` says if it is good and as an errno if not.
macro_rules! answer {
    ($reply:ident, $outcome:expr, |$value:pat_param| $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(error) => $reply.error($crate::mount::errno::errno(error)),
        }
    };
}
pub(super) use answer;

pub fn send_entry(reply: ReplyEntry, outcome: Result<Found>) {
    answer!(reply, outcome, |found| reply.entry_with_ttls(&LONG, &found.name_ttl, &found.attr, Generation(0)));
}

pub fn send_created(reply: ReplyCreate, outcome: Result<Found>) {
    answer!(reply, outcome, |found| reply.created(
        &LONG,
        &found.attr,
        Generation(0),
        WRITABLE,
        FopenFlags::FOPEN_KEEP_CACHE
    ));
}

pub fn send_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    answer!(reply, outcome, |bytes| match room {
        0 => reply.size(bytes.len() as u32),
        room if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}
