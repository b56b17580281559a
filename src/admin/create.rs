//! Makes a pool directory: `init` for a new pool, `import` for shards that have lost theirs.
//! Either does all of its work or leaves nothing behind.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::open::config::{self, PoolConfig};
use super::open::secret;
use super::pool::{INDEX_DIR, KEY_FILE, OpenOptions, Pool, Secret, assemble};
use crate::backend::Claim;
use crate::backend::location::{Location, resolved, resolved_shard};
use crate::block::index::census::OnMismatch;
use crate::coding::codec::{CodecKind, Geometry};
use crate::error::{Context, Error, Result};
use crate::ids::{PoolId, ShardId, random};
use crate::keys::{Key, Keys, WrappedKey};
use crate::shards::head::{Compression, DEDUP_SIZES, Role, Settings};
use crate::shards::label::{Encryption, Label};
use crate::shards::set::ShardSet;
use crate::text;

const TRIAL_SHARDS: usize = 6;

/// What a new pool is to be.
pub struct Plan {
    pub shards: Vec<Location>,
    pub spares: Vec<Location>,
    pub settings: Settings,
    pub encryption: Encryption,
}

/// Paths that were made, and are removed again unless the work is kept.
#[derive(Default)]
pub(super) struct Scaffold {
    dirs: Vec<PathBuf>,
    contents: Vec<PathBuf>,
}

impl Scaffold {
    pub fn make_dir(&mut self, dir: &Path) -> Result<()> {
        for missing in dir
            .ancestors()
            .take_while(|path| !path.exists())
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            let mode = if missing == dir { 0o700 } else { 0o777 };
            DirBuilder::new()
                .mode(mode)
                .create(missing)
                .context(format_args!("cannot make {}", text::show(missing)))?;
            self.dirs.push(missing.into());
            if let Some(parent) = missing.parent() {
                match fs::File::open(parent).and_then(|parent| parent.sync_all()) {
                    // A folder that may be written and not read cannot be opened for a flush.
                    Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {}
                    flushed => flushed.context(format_args!("cannot flush {}", text::show(parent)))?,
                }
            }
        }
        Ok(())
    }

    pub fn make_shard_dir(&mut self, location: &Location) -> Result<()> {
        if let Location::Dir(dir) = location {
            self.make_dir(dir)
        } else {
            Ok(())
        }
    }

    fn make_pool_dir(&mut self, dir: &Path, allowed: &[PathBuf]) -> Result<()> {
        self.make_dir(dir)?;
        let (shown, real) = (text::show(dir), resolved(dir));
        for entry in fs::read_dir(dir)
            .context(format_args!("cannot read {shown}"))?
            .flatten()
        {
            let name = entry.file_name();
            let expected =
                name == "lost+found" || allowed.iter().any(|path| resolved(path).starts_with(real.join(&name)));
            if dir.join(config::FILE_NAME).exists() {
                return Err(Error::Invalid(format!("{shown} is already a pool")));
            } else if !expected {
                return Err(Error::Invalid(format!(
                    "{shown} is not empty (it holds {})",
                    text::show(name)
                )));
            }
        }
        self.contents.extend(
            [config::FILE_NAME, INDEX_DIR, "anchor"]
                .map(|name| dir.join(name))
                .into_iter()
                .filter(|path| !path.exists()),
        );
        Ok(())
    }

    fn write_key(&mut self, path: &Path, key: &Key) -> Result<()> {
        secret::write_key(path, key).context(format_args!("cannot write the key to {}", text::show(path)))?;
        self.contents.push(path.into());
        Ok(())
    }

    pub fn keep(mut self) {
        (self.dirs, self.contents) = Default::default();
    }
}

impl Drop for Scaffold {
    fn drop(&mut self) {
        self.contents
            .iter()
            .for_each(|path| drop(fs::remove_file(path).or_else(|_| fs::remove_dir_all(path))));
        self.dirs.iter().rev().for_each(|dir| drop(fs::remove_dir(dir)));
    }
}

/// The shards of a pool that is made with none named.
pub fn trial_shards(pool_dir: &Path) -> Vec<Location> {
    (0..TRIAL_SHARDS)
        .map(|index| Location::Dir(pool_dir.join("shards").join(index.to_string())))
        .collect()
}

/// Fills in k and m for a number of shards.
pub fn choose_geometry(shards: usize, data: Option<u8>, parity: Option<u8>, codec: CodecKind) -> Geometry {
    let usual = shards.div_ceil(4).clamp(1, 4);
    let parity = parity.map_or_else(
        || data.map_or(usual, |data| usual.min(shards.saturating_sub(data.into())).max(1)),
        usize::from,
    );
    let data = data.unwrap_or(shards.min(crate::coding::codec::MAX_WIDTH).saturating_sub(parity) as u8);
    Geometry {
        codec,
        data,
        parity: parity as u8,
    }
}

/// Refuses settings that a pool of `shards` active shards cannot have.
pub fn vet_settings(settings: Settings, shards: usize) -> Result<()> {
    let Settings { geometry, confirm, .. } = settings;
    let complaint = if geometry.data == 0 || geometry.parity == 0 {
        format!("{geometry} is impossible: a pool needs at least 1 data shard and 1 parity shard")
    } else if geometry.width() > shards {
        format!(
            "{geometry} is impossible: it needs {} shards, and there are {shards}",
            geometry.width()
        )
    } else if confirm > geometry.parity {
        format!("--confirm {confirm} is impossible: it is more than the parity of {geometry}")
    } else {
        let Err(error) = geometry.vet() else { return Ok(()) };
        format!(
            "{geometry} is impossible: {}",
            error.to_string().trim_start_matches(&format!("{geometry}: "))
        )
    };
    Err(Error::Invalid(complaint))
}

impl Plan {
    pub fn settings(
        geometry: Geometry,
        confirm: u8,
        compression: Compression,
        dedup_bytes: Option<u64>,
    ) -> Result<Settings> {
        let valid = |bytes: u64| {
            u32::try_from(bytes)
                .ok()
                .filter(|bytes| DEDUP_SIZES.contains(bytes) && bytes.is_multiple_of(4096))
        };
        let refusal = || Error::Invalid("--dedup takes a multiple of 4K, from 4K to 1M".into());
        Ok(Settings {
            geometry,
            confirm,
            compression,
            dedup_bytes: dedup_bytes.map(|bytes| valid(bytes).ok_or_else(refusal)).transpose()?,
        })
    }

    fn locations(&self) -> impl Iterator<Item = &Location> {
        self.shards.iter().chain(&self.spares)
    }

    fn vet(&self) -> Result<()> {
        for (index, location) in self.locations().enumerate() {
            if let Some(other) = self.locations().take(index).find(|other| other.overlaps(location)) {
                return Err(Error::Invalid(format!(
                    "shard {location} is given twice: it is, or overlaps, {other}"
                )));
            }
        }
        vet_settings(self.settings, self.shards.len())
    }

    /// Labels the shards and makes an empty filesystem on them. On failure they are left empty.
    pub fn found(
        &self,
        key: &Key,
        wrapped: Option<WrappedKey>,
        dir: Option<PathBuf>,
        options: &OpenOptions,
    ) -> Result<Pool> {
        self.vet()?;
        let keys = Arc::new(Keys::new(key));
        let label = Label::new(PoolId::fresh()?, ShardId::fresh()?, &keys, self.encryption, wrapped);
        let set = Arc::new(ShardSet::found(keys, label, self.settings, options.transport.clone())?);
        let disks = self
            .locations()
            .map(|location| set.vet_place(location))
            .collect::<Result<Vec<_>>>()?;
        let role = |index| {
            if index < self.shards.len() {
                Role::Active
            } else {
                Role::Spare
            }
        };
        let enrolled = disks
            .iter()
            .enumerate()
            .try_for_each(|(index, disk)| set.enrol(disk, role(index)).map(drop));
        let whole = |pool: Pool| set.require_present(self.shards.len()).map(|()| pool);
        enrolled
            .and_then(|()| Pool::open(set.clone(), dir, None, options))
            .and_then(whole)
            .inspect_err(|_| set.dissolve())
    }
}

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

/// The warning for a remote shard in a pool without encryption.
pub(super) fn exposure(location: &Location, encryption: Encryption) -> Option<String> {
    (matches!(location, Location::S3(_)) && encryption == Encryption::Off).then(|| format!("shard {location} is remote and the pool is not encrypted (init --encrypt): its provider can read your files"))
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_geometries() {
        for (shards, data, parity) in [
            (2, 1, 1),
            (3, 2, 1),
            (4, 3, 1),
            (5, 3, 2),
            (6, 4, 2),
            (11, 8, 3),
            (14, 10, 4),
            (20, 16, 4),
        ] {
            assert_eq!(
                choose_geometry(shards, None, None, CodecKind::Rs),
                Geometry {
                    codec: CodecKind::Rs,
                    data,
                    parity
                }
            );
        }
        assert_eq!(choose_geometry(6, Some(5), None, CodecKind::Rs).parity, 1);
    }
}
