//! What it takes to open a pool: its directory, with the configuration, key, lock and anchor in it.

pub mod anchor;
pub mod config;
pub mod lock;
pub mod mounts;
pub mod relief;
pub mod secret;
