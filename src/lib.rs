//! shardfs: an erasure-coded, authenticated FUSE filesystem with snapshots and clones.
//!
//! The command line is the interface. This library has no public API: what is hidden here serves the
//! project's own binary, benchmarks and fuzz targets, and may change in any release.
#![deny(unsafe_code)]
// No error vanishes unexplained, and control flow looks like control flow. clippy.toml has the details.
#![cfg_attr(
    not(test),
    warn(
        clippy::allow_attributes_without_reason,
        clippy::disallowed_methods,
        clippy::fn_params_excessive_bools,
        clippy::let_underscore_must_use,
        clippy::map_err_ignore,
        clippy::match_bool,
        clippy::too_many_lines,
    )
)]

mod admin;
mod backend;
mod block;
mod cli;
mod clock;
mod coding;
mod error;
mod flow;
mod fs;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod guard;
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
