//! Whole-pool jobs: making and opening a pool, checking, rebuilding, reshaping, extracting and reporting.

mod anchor;
pub mod config;
pub mod create;
pub mod extract;
pub mod job;
pub mod keeper;
pub mod lock;
pub mod mounts;
pub mod pool;
mod rebuild;
pub mod request;
mod reshape;
pub mod scrub;
pub mod secret;
pub mod status;
