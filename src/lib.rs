//! shardfs: an erasure-coded, authenticated FUSE filesystem with snapshots and clones.
//!
//! The command line is the interface. This library has no public API: what is hidden here serves the
//! project's own binary, benchmarks and fuzz targets, and may change in any release.
#![deny(unsafe_code)]

mod admin;
mod backend;
mod block;
mod cli;
mod clock;
mod coding;
mod error;
mod fs;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod ids;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod keys;
mod mount;
#[cfg(test)]
mod proofs;
mod shards;
mod stripe;
mod sys;
mod text;
mod tree;
mod wire;

#[doc(hidden)]
pub use cli::main;
