//! The mount: the FUSE adapter, `.snapshots` and `.clones`, the daemon and its control socket.
//! One daemon serves all the mounts of a pool, and each of them is a `Namespace`.

mod adapter;
pub mod attach;
mod blkdev;
mod caches;
mod caller;
mod capacity;
mod changes;
mod chattr;
pub mod control;
pub mod daemon;
mod errno;
mod gate;
mod handles;
pub mod join;
pub mod journal;
mod listing;
mod lookup;
mod namespace;
mod nodes;
pub mod point;
mod privileges;
mod references;
mod reply;
mod service;
mod sessions;
mod waiting;
mod xattrs;
