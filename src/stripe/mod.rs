//! Segments and stripes: coding, hashing, placement, quorum and healing.
//! Bytes from a shard leave this layer only after their hash and HMAC have been checked.

pub mod annex;
pub mod assemble;
mod cache;
pub mod codec;
pub mod evidence;
mod features;
pub mod fetch;
pub mod grid;
pub mod head;
pub mod headless;
pub mod health;
pub mod history;
pub mod ids;
pub mod keys;
pub mod label;
pub mod layout;
mod members;
pub mod mend;
mod papers;
pub mod piece;
pub mod placement;
pub mod probe;
pub mod publish;
pub mod reader;
mod readmit;
pub mod resend;
pub mod retire;
pub mod room;
pub mod set;
pub mod supply;
pub mod writer;
