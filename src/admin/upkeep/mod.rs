//! What a mounted pool does with no command: commits, watches its shards, and restores redundancy.
//! None of it gives anything up.

mod catch_up;
pub mod keeper;
mod rebuild;
pub(super) mod waits;
pub mod watcher;
