//! `import`: makes a pool directory for shards that have lost theirs.
//! It writes nothing to the shards, and `pool.toml` comes last.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::scaffold::Scaffold;
use super::{check_apart, own_paths, save_config};
use crate::admin::open::assemble::assemble;
use crate::admin::open::options::OpenOptions;
use crate::admin::open::secret::Secret;
use crate::admin::pool::{KEY_FILE, Pool};
use crate::backend::location::{Location, resolved};
use crate::block::index::census::OnMismatch;
use crate::error::Result;
use crate::shards::head::Member;
use crate::shards::set::ShardSet;
use crate::shards::state::Health;

/// Makes a pool directory for existing shards, and writes nothing to them. Returns how many were found, and of how many.
pub fn import(
    dir: &Path,
    shards: &[Location],
    secret: &Secret,
    key_file: Option<&Path>,
    options: &OpenOptions,
) -> Result<(usize, usize)> {
    for location in shards {
        check_apart(location, dir)?;
    }
    let set = assemble(shards, secret, None, options)?;
    let mut scaffold = Scaffold::default();
    scaffold.make_pool_dir(dir, &own_paths(shards.iter(), key_file))?;
    let pool = Pool::open(set.clone(), Some(dir.into()), None, options)?;
    pool.fs.rebuild_index(OnMismatch::Doubt)?;
    pool.blocks.store_index()?;
    pool.update_anchor();
    pool.close()?;

    let key_file = key_file.map(|given| choose_key_file(given, dir, &set));
    if let Some(path) = &key_file
        && !path.exists()
        && let Secret::Key(key) = secret
    {
        scaffold.write_key(path, key)?;
    }
    let members = set.members();
    save_config(
        dir,
        set.pool_id(),
        locations_of_members(shards, &members),
        key_file.as_deref(),
    )?;
    scaffold.keep();
    let found = members.iter().filter(|(_, health)| health.disk.is_some()).count();
    Ok((found, members.len()))
}

/// Where the pool is to find its key. That of an encrypted pool stays where its owner keeps it, and any
/// other belongs in the pool directory.
fn choose_key_file(given: &Path, dir: &Path, set: &ShardSet) -> PathBuf {
    if set.is_encrypted() || resolved(given).starts_with(resolved(dir)) {
        given.into()
    } else {
        dir.join(KEY_FILE)
    }
}

/// Those of the given locations that are a member's, each once.
/// A place that is empty or unreachable now may be a shard's that comes back; a stranger's will not.
fn locations_of_members(given: &[Location], members: &[(Member, Health)]) -> Vec<OsString> {
    let mut locations = Vec::new();
    for location in given {
        let has_member = members.iter().any(|(member, _)| member.location == location.to_text());
        let location = location.to_os_string();
        if has_member && !locations.contains(&location) {
            locations.push(location);
        }
    }
    locations
}
