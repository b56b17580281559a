//! Makes a pool directory: `init` for a new pool, `import` for shards that have lost theirs.
//! Either does all of its work or leaves nothing behind.

mod import;
mod init;
mod plan;
mod scaffold;

pub use import::import;
pub use init::init;
pub use plan::{Plan, choose_geometry, trial_shards, vet_dedup_size, vet_settings};
pub(super) use scaffold::Scaffold;

use std::ffi::OsString;
use std::path::Path;

use super::open::config::{self, PoolConfig};
use crate::backend::location::{Location, resolved, resolved_shard};
use crate::error::{Context, Error, Result};
use crate::ids::PoolId;
use crate::shards::label::Encryption;
use crate::text;

/// Refuses a shard that holds the pool directory or the key, which are not a shard's to lose or to show.
pub(super) fn check_apart(location: &Location, kept: &Path) -> Result<()> {
    match location {
        Location::Dir(dir) if resolved(kept).starts_with(resolved_shard(dir)) => Err(Error::Invalid(format!(
            "{} lies inside the shard {location}; keep it elsewhere",
            text::show(kept)
        ))),
        _ => Ok(()),
    }
}

/// The warning for a remote shard in a pool without encryption.
pub(super) fn exposure(location: &Location, encryption: Encryption) -> Option<String> {
    if matches!(location, Location::S3(_)) && encryption == Encryption::Off {
        Some(format!(
            "shard {location} is remote and the pool is not encrypted (init --encrypt): its provider can read your files"
        ))
    } else {
        None
    }
}

/// What a directory may hold and still become a pool's: its shards, and its key file.
fn own_paths<'a>(shards: impl Iterator<Item = &'a Location>, key_file: Option<&'a Path>) -> Vec<&'a Path> {
    let mut paths = Vec::new();
    for location in shards {
        if let Location::Dir(dir) = location {
            paths.push(dir.as_path());
        }
    }
    if let Some(key_file) = key_file {
        paths.push(key_file);
    }
    paths
}

/// Writes `pool.toml`, which makes the directory a pool.
fn save_config(dir: &Path, pool: PoolId, shards: Vec<OsString>, key_file: Option<&Path>) -> Result<()> {
    let config = PoolConfig {
        id: pool.to_string(),
        shards,
        key_file: key_file.map(Into::into),
        hook: Vec::new(),
    };
    let path = dir.join(config::FILE_NAME);
    config
        .save(dir)
        .context(format_args!("cannot write {}", text::show(path)))
}
