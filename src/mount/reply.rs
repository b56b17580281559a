//! Sends outcomes to the kernel: a value if all went well, and otherwise its errno.
//! Each function consumes its reply, so a request is answered once.

use std::thread;

use fuser::{Errno, ReplyAttr, ReplyCreate, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyXattr};

use super::errno::errno;
use super::handles::Handle;
use super::namespace::Found;
use crate::error::Result;

/// Runs work that waits for the kernel on a thread of its own, since the kernel may need all those of the mount.
pub fn on_own_thread(work: impl FnOnce() + Send + 'static) {
    // A reply that is dropped with the work says EIO.
    if let Err(error) = thread::Builder::new().name("apart".into()).spawn(work) {
        log::error!("cannot start a thread: {error}");
    }
}

pub fn send_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_attr(reply: ReplyAttr, outcome: Result<Found>) {
    match outcome {
        Ok(found) => reply.attr(&found.attr_ttl, &found.attr),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_entry(reply: ReplyEntry, outcome: Result<Found>) {
    match outcome {
        Ok(found) => reply.entry_with_ttls(&found.attr_ttl, &found.name_ttl, &found.attr, found.generation),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_created(reply: ReplyCreate, outcome: Result<(Found, Handle)>) {
    match outcome {
        Ok((found, handle)) => reply.created_with_ttls(
            &found.attr_ttl,
            &found.name_ttl,
            &found.attr,
            found.generation,
            handle.number(),
            handle.flags(),
        ),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn send_offset(reply: ReplyLseek, outcome: Result<u64>) {
    match outcome {
        Ok(offset) => reply.offset(offset as i64),
        Err(error) => reply.error(errno(error)),
    }
}

/// A caller that offers no room asks how much it needs.
pub fn send_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    let bytes = match outcome {
        Ok(bytes) => bytes,
        Err(error) => return reply.error(errno(error)),
    };
    if room == 0 {
        reply.size(bytes.len() as u32);
    } else if bytes.len() > room as usize {
        reply.error(Errno::ERANGE);
    } else {
        reply.data(&bytes);
    }
}
