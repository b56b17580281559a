//! Makes a pool directory: `init` for a new pool, `import` for shards that have lost theirs.
//! Either does all of its work or leaves nothing behind.

mod import;
mod init;
mod plan;
mod scaffold;

pub use import::import;
pub use init::init;
pub use plan::{Plan, choose_geometry, trial_shards, vet_settings};
pub(super) use scaffold::Scaffold;

use std::path::Path;

use crate::backend::location::{Location, resolved, resolved_shard};
use crate::error::{Error, Result};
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
    (matches!(location, Location::S3(_)) && encryption == Encryption::Off).then(|| format!("shard {location} is remote and the pool is not encrypted (init --encrypt): its provider can read your files"))
}
