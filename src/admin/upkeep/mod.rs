//! What a mounted pool does with no command: commits, watches its shards, and restores redundancy.
//! None of it gives anything up.

pub mod catch_up;
pub mod keeper;
pub mod rebuild;
pub mod waits;
pub mod watcher;
