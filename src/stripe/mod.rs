//! The stripes on the shards: signing pieces, and reading, writing and mending segments.
//! Bytes from a shard leave this layer only after their hash and HMAC have been checked.

mod batch;
mod cache;
pub mod column;
pub mod fetch;
mod grid;
pub mod mend;
pub mod piece;
pub mod ranges;
pub mod reader;
mod rebuild;
pub mod resend;
pub mod supply;
pub mod writer;
