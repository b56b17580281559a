//! Segments and stripes: coding, hashing, placement, quorum and healing.
//! Bytes from a shard leave this layer only after their hash and HMAC have been checked.

pub mod assemble;
mod cache;
pub mod codec;
pub mod fetch;
pub mod head;
mod health;
pub mod ids;
pub mod keys;
pub mod label;
pub mod layout;
mod members;
pub mod mend;
pub mod piece;
pub mod placement;
pub mod reader;
pub mod set;
pub mod writer;
