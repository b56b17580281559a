//! Whole-pool jobs: making and opening a pool, checking, rebuilding, reshaping, extracting and reporting.

mod anchor;
mod cancel;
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
mod relief;
pub mod request;
mod reshape;
pub mod scrub;
pub mod secret;
mod spares;
pub mod status;
mod waits;
pub mod watcher;
