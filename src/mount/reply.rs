//! Sends outcomes to the kernel: a value if all went well, and otherwise its errno.

use fuser::{Errno, ReplyCreate, ReplyEntry, ReplyXattr};

use super::handles::Handle;
use super::namespace::Found;
use crate::error::Result;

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

/// Runs work that waits for the kernel on a thread of its own, since the kernel may need all those of the mount.
pub fn apart(work: impl FnOnce() + Send + 'static) {
    // A reply that is dropped with the work says EIO.
    if let Err(error) = std::thread::Builder::new().name("apart".into()).spawn(work) {
        log::error!("cannot start a thread: {error}");
    }
}

pub fn send_entry(reply: ReplyEntry, outcome: Result<Found>) {
    answer!(reply, outcome, |found| reply.entry_with_ttls(
        &found.attr_ttl,
        &found.name_ttl,
        &found.attr,
        found.generation
    ));
}

pub fn send_created(reply: ReplyCreate, outcome: Result<(Found, Handle)>) {
    answer!(reply, outcome, |(found, handle)| {
        let Found {
            attr,
            generation,
            attr_ttl,
            name_ttl,
            ..
        } = found;
        reply.created_with_ttls(&attr_ttl, &name_ttl, &attr, generation, handle.number(), handle.flags())
    });
}

pub fn send_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    answer!(reply, outcome, |bytes| match room {
        0 => reply.size(bytes.len() as u32),
        room if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}
