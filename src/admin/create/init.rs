//! `init`: makes a new pool, with its directory, its key and its shards.
//! `pool.toml` is written once the shards hold a filesystem, and a failure leaves them empty.

use std::collections::BTreeMap;
use std::path::Path;

use super::plan::Plan;
use super::scaffold::Scaffold;
use super::{check_apart, exposure};
use crate::admin::open::config::{self, PoolConfig};
use crate::admin::open::secret;
use crate::admin::pool::OpenOptions;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::error::{Context, Result};
use crate::ids::random;
use crate::keys::{Key, WrappedKey};
use crate::text;

/// Makes a pool. The key goes to `key_file`, unless one is there already, and under the passphrase if there is one.
pub fn init(dir: &Path, plan: &Plan, key_file: Option<&Path>, passphrase: Option<&str>) -> Result<Vec<String>> {
    plan.vet()?;
    plan.locations().try_for_each(|location| {
        [dir]
            .into_iter()
            .chain(key_file)
            .try_for_each(|kept| check_apart(location, kept))
    })?;
    let mut scaffold = Scaffold::default();
    let inside = plan.locations().filter_map(|location| {
        if let Location::Dir(dir) = location {
            Some(dir.clone())
        } else {
            None
        }
    });
    let existing_key = key_file.filter(|path| path.exists());
    scaffold.make_pool_dir(dir, &inside.chain(existing_key.map(Into::into)).collect::<Vec<_>>())?;
    plan.locations()
        .try_for_each(|location| scaffold.make_shard_dir(location))?;
    let key = existing_key.map_or_else(|| random().map(Key::new), |path| Ok(secret::read_key(path)?))?;
    key_file
        .filter(|_| existing_key.is_none())
        .map(|path| scaffold.write_key(path, &key))
        .transpose()?;
    let wrapped = passphrase
        .map(|passphrase| WrappedKey::new(&key, passphrase))
        .transpose()?;

    let pool = plan.found(&key, wrapped, Some(dir.into()), &OpenOptions::new(Claim::Write))?;
    let shards = plan.locations().map(Location::to_os_string).collect();
    let config = PoolConfig {
        id: pool.set.pool_id().to_string(),
        shards,
        key_file: key_file.map(Into::into),
        hook: Vec::new(),
    };
    let saved = config
        .save(dir)
        .context(format_args!("cannot write {}", text::show(dir.join(config::FILE_NAME))));
    saved.and_then(|()| pool.close()).inspect_err(|_| pool.set.dissolve())?;
    scaffold.keep();

    let mut by_device = BTreeMap::<u64, Vec<String>>::new();
    for (member, health) in pool.set.members() {
        health
            .space
            .and_then(|space| space.device)
            .into_iter()
            .for_each(|device| by_device.entry(device).or_default().push(text::show(&member.location)));
    }
    let shared = by_device.into_values().filter(|shards| shards.len() > 1);
    let mut warnings: Vec<_> = shared
        .map(|shards| {
            format!(
                "these shards share one disk (device), and would be lost together: {}",
                shards.join(", ")
            )
        })
        .collect();
    warnings.extend(
        plan.locations()
            .filter_map(|location| exposure(location, plan.encryption)),
    );
    Ok(warnings)
}
