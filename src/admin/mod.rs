//! Whole-pool jobs: making and opening a pool, checking, rebuilding, reshaping, replicating, extracting and reporting.
//! The folders follow what a user does, and `upkeep` has what happens with no command.

mod collect;
pub mod create;
mod defrag;
pub mod extract;
pub mod job;
pub mod open;
pub mod pool;
pub mod replica;
pub mod request;
mod reshape;
pub mod scrub;
pub mod status;
pub mod upkeep;
