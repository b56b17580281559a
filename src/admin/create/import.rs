//! `import`: makes a pool directory for shards that have lost theirs.
//! It writes nothing to the shards, and `pool.toml` comes last.

use std::path::Path;

use super::check_apart;
use super::scaffold::Scaffold;
use crate::admin::open::config::{self, PoolConfig};
use crate::admin::pool::{KEY_FILE, OpenOptions, Pool, Secret, assemble};
use crate::backend::location::{Location, resolved};
use crate::block::index::census::OnMismatch;
use crate::error::{Context, Result};
use crate::text;

/// Makes a pool directory for existing shards, and writes nothing to them. Returns how many were found, and of how many.
pub fn import(
    dir: &Path,
    shards: &[Location],
    secret: &Secret,
    key_file: Option<&Path>,
    options: &OpenOptions,
) -> Result<(usize, usize)> {
    shards.iter().try_for_each(|location| check_apart(location, dir))?;
    let set = assemble(shards, secret, None, options)?;
    let mut scaffold = Scaffold::default();
    let inside = shards.iter().filter_map(|location| {
        if let Location::Dir(dir) = location {
            Some(dir.clone())
        } else {
            None
        }
    });
    scaffold.make_pool_dir(dir, &inside.chain(key_file.map(Into::into)).collect::<Vec<_>>())?;
    let pool = Pool::open(set.clone(), Some(dir.into()), None, options)?;
    pool.fs.rebuild_index(OnMismatch::Doubt)?;
    pool.blocks.store_index()?;
    pool.drop_anchor();
    pool.close()?;

    // The key of an encrypted pool stays where its owner keeps it.
    let own_key = dir.join(KEY_FILE);
    let key_file = key_file.map(|given| {
        if set.is_encrypted() || resolved(given).starts_with(resolved(dir)) {
            given
        } else {
            &own_key
        }
    });
    if let (Secret::Key(key), Some(path)) = (secret, key_file.filter(|path| !path.exists())) {
        scaffold.write_key(path, key)?;
    }
    // A place that is empty or unreachable now may be a shard's that comes back; a stranger's will not.
    let members = set.members();
    let belongs = |location: &&Location| members.iter().any(|(member, _)| member.location == location.to_text());
    let mut shards: Vec<_> = shards.iter().filter(belongs).map(Location::to_os_string).collect();
    let mut seen = std::collections::HashSet::new();
    shards.retain(|shard| seen.insert(shard.clone()));
    let config = PoolConfig {
        id: set.pool_id().to_string(),
        shards,
        key_file: key_file.map(Into::into),
        hook: Vec::new(),
    };
    config
        .save(dir)
        .context(format_args!("cannot write {}", text::show(dir.join(config::FILE_NAME))))?;
    scaffold.keep();
    Ok((
        members.iter().filter(|(_, health)| health.disk.is_some()).count(),
        members.len(),
    ))
}
