//! Whole-pool jobs: making and opening a pool, checking, rebuilding, reshaping, extracting and reporting.

mod anchor;
mod catch_up;
pub mod config;
pub mod create;
mod drain;
pub mod extract;
pub mod job;
pub mod keeper;
pub mod lock;
pub mod mounts;
mod notices;
pub mod pool;
mod rebuild;
pub mod request;
mod reshape;
pub mod scrub;
pub mod secret;
pub mod status;
mod waits;
