//! What a new pool is to be: its shards, geometry and settings, and the founding of it.
//! A plan that cannot work is refused before any shard is touched.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::admin::open::options::OpenOptions;
use crate::admin::pool::Pool;
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::coding::codec::{CodecKind, Geometry, MAX_WIDTH};
use crate::error::{Error, Result};
use crate::ids::{PoolId, ShardId};
use crate::keys::{Key, Keys, WrappedKey};
use crate::shards::head::{Compression, DEDUP_SIZES, Role, Settings};
use crate::shards::label::{Encryption, Feature, Label};
use crate::shards::set::ShardSet;

const TRIAL_SHARDS: usize = 6;

/// What a new pool is to be.
pub struct Plan {
    pub shards: Vec<Location>,
    pub spares: Vec<Location>,
    pub settings: Settings,
    pub encryption: Encryption,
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
    let parity = match (parity, data) {
        (Some(parity), _) => usize::from(parity),
        (None, Some(data)) => usual.min(shards.saturating_sub(data.into())).max(1),
        (None, None) => usual,
    };
    let data = data.unwrap_or(shards.min(MAX_WIDTH).saturating_sub(parity) as u8);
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
        let verb = if shards == 1 { "is" } else { "are" };
        format!(
            "{geometry} is impossible: it needs {} shards, and there {verb} {shards}",
            geometry.width()
        )
    } else if confirm > geometry.parity {
        format!("--confirm {confirm} is impossible: it is more than the parity of {geometry}")
    } else if let Err(error) = geometry.vet() {
        format!(
            "{geometry} is impossible: {}",
            error.to_string().trim_start_matches(&format!("{geometry}: "))
        )
    } else {
        return Ok(());
    };
    Err(Error::Invalid(complaint))
}

pub fn vet_dedup_size(bytes: u64) -> Result<u32> {
    match u32::try_from(bytes) {
        Ok(bytes) if DEDUP_SIZES.contains(&bytes) && bytes.is_multiple_of(4096) => Ok(bytes),
        _ => Err(Error::Invalid("--dedup takes a multiple of 4K, from 4K to 1M".into())),
    }
}

impl Plan {
    pub fn settings(
        geometry: Geometry,
        confirm: u8,
        compression: Compression,
        dedup_bytes: Option<u64>,
    ) -> Result<Settings> {
        Ok(Settings {
            geometry,
            confirm,
            compression,
            dedup_bytes: dedup_bytes.map(vet_dedup_size).transpose()?,
        })
    }

    pub(super) fn locations(&self) -> impl Iterator<Item = &Location> {
        self.shards.iter().chain(&self.spares)
    }

    pub(super) fn vet(&self) -> Result<()> {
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
        let label =
            Label::new(PoolId::fresh()?, ShardId::fresh()?, &keys, self.encryption, wrapped).with(Feature::Bands);
        let set = Arc::new(ShardSet::found(keys, label, self.settings, options.transport.clone())?);
        // Every place is vetted before any is labelled.
        let disks = self
            .locations()
            .map(|location| set.vet_place(location))
            .collect::<Result<Vec<_>>>()?;
        let outcome = self.enrol_and_open(&set, &disks, dir, options);
        if outcome.is_err() {
            set.dissolve();
        }
        outcome
    }

    fn enrol_and_open(
        &self,
        set: &Arc<ShardSet>,
        disks: &[Arc<Disk>],
        dir: Option<PathBuf>,
        options: &OpenOptions,
    ) -> Result<Pool> {
        let (active, spares) = disks.split_at(self.shards.len());
        for disk in active {
            set.enrol(disk, Role::Active)?;
        }
        for disk in spares {
            set.enrol(disk, Role::Spare)?;
        }
        let pool = Pool::open(set.clone(), dir, None, options)?;
        // A quorum is enough to open a pool, but a new one must not begin degraded.
        set.require_present(active.len())?;
        Ok(pool)
    }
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
