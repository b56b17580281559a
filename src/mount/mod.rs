//! The mount: the FUSE adapter, `.snapshots` and `.clones`, the daemon and its control socket.

mod adapter;
mod caller;
pub mod control;
pub mod daemon;
mod errno;
mod gate;
pub mod journal;
mod namespace;
mod nodes;
pub mod point;
mod reply;
