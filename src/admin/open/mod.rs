//! What it takes to open a pool: its directory, with the configuration, key, lock and anchor in it,
//! and the steps from there to a filesystem. A rollback or a fork is refused before anything is written.

pub mod anchor;
pub mod assemble;
pub mod config;
pub(super) mod filesystem;
pub mod home;
pub mod lock;
pub mod mounts;
pub mod options;
pub mod relief;
pub mod secret;
