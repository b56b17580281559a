//! `init`: makes a new pool, with its directory, its key and its shards.
//! `pool.toml` is written once the shards hold a filesystem, and a failure leaves them empty.

use std::collections::BTreeMap;
use std::path::Path;

use super::plan::Plan;
use super::scaffold::Scaffold;
use super::{check_apart, exposure, own_paths, save_config};
use crate::admin::open::options::OpenOptions;
use crate::admin::open::secret;
use crate::admin::pool::Pool;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::error::Result;
use crate::ids::random;
use crate::keys::{Key, Mask};
use crate::shards::set::ShardSet;
use crate::text;

/// Makes a pool. The key goes to `key_file`, unless one is there already, and under the passphrase if there is one.
/// Returns warnings about where the shards are.
pub fn init(dir: &Path, plan: &Plan, key_file: Option<&Path>, passphrase: Option<&str>) -> Result<Vec<String>> {
    plan.vet()?;
    for location in plan.locations() {
        check_apart(location, dir)?;
        if let Some(key_file) = key_file {
            check_apart(location, key_file)?;
        }
    }
    let mut scaffold = Scaffold::default();
    let existing_key = key_file.filter(|path| path.exists());
    scaffold.make_pool_dir(dir, &own_paths(plan.locations(), existing_key))?;
    for location in plan.locations() {
        scaffold.make_shard_dir(location)?;
    }
    // The key is durable before any shard depends on it.
    let key = match existing_key {
        Some(path) => secret::read_key(path)?,
        None => make_key(key_file, &mut scaffold)?,
    };
    let wrapped = passphrase.map(Mask::new).transpose()?.map(|mask| mask.apply(&key));

    let pool = plan.found(&key, wrapped, Some(dir.into()), &OpenOptions::new(Claim::Write))?;
    if let Err(error) = save_and_close(&pool, dir, plan, key_file) {
        pool.set.dissolve();
        return Err(error);
    }
    scaffold.keep();

    let mut warnings = warnings_of_shared_devices(&pool.set);
    warnings.extend(
        plan.locations()
            .filter_map(|location| exposure(location, plan.encryption)),
    );
    Ok(warnings)
}

fn make_key(key_file: Option<&Path>, scaffold: &mut Scaffold) -> Result<Key> {
    let key = Key::new(random()?);
    if let Some(path) = key_file {
        scaffold.write_key(path, &key)?;
    }
    Ok(key)
}

fn save_and_close(pool: &Pool, dir: &Path, plan: &Plan, key_file: Option<&Path>) -> Result<()> {
    let shards = plan.locations().map(Location::to_os_string).collect();
    save_config(dir, pool.set.pool_id(), shards, key_file)?;
    pool.close()
}

fn warnings_of_shared_devices(set: &ShardSet) -> Vec<String> {
    let mut by_device = BTreeMap::<u64, Vec<String>>::new();
    for (member, health) in set.members() {
        if let Some(device) = health.space.and_then(|space| space.device) {
            by_device.entry(device).or_default().push(text::show(&member.location));
        }
    }
    let shared = by_device.into_values().filter(|shards| shards.len() > 1);
    shared
        .map(|shards| {
            let shards = shards.join(", ");
            format!("these shards share one disk (device), and would be lost together: {shards}")
        })
        .collect()
}
