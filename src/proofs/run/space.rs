//! The steps that weigh, purge, hold and limit volumes, and change the pool's settings.

use super::{Durability, Run};
use crate::admin::request::{Dedup, NewSettings, Request};
use crate::error::Error;
use crate::fs::items::InodeNo;
use crate::fs::purge::PurgeMode;
use crate::fs::records::{Family, VolumeId};
use crate::proofs::model::{Name, Volume};
use crate::proofs::space::assert_weights;
use crate::shards::head::Compression;

impl Run {
    /// A path other than the root's in one of a family's volumes.
    pub(super) fn pick_path(&mut self, family: Family) -> Option<Name> {
        let volume = self.pick_volume(|volume| volume.family == family)?;
        let mut paths = self.model.volumes[&volume].all_paths();
        // The crowd mostly stays out of the way.
        let crowd_too = self.rng.u8(..4) == 0;
        paths.retain(|path| path != b"/" && (crowd_too || !path.starts_with(b"/crowd")));
        self.rng.choice(paths)
    }

    pub(super) fn purge(&mut self) -> Durability {
        let Some(family) = self
            .pick_volume(|volume| !volume.live)
            .map(|id| self.model.volumes[&id].family)
        else {
            return Durability::NotPromised;
        };
        let Some(path) = self.pick_path(family) else {
            return Durability::NotPromised;
        };
        let own = || self.model.volumes.iter().filter(|(_, volume)| volume.family == family);
        let files: Vec<InodeNo> = own().filter_map(|(_, volume)| volume.resolve(&path)).collect();
        let has_any = |volume: &Volume| !volume.live && files.iter().any(|file| volume.nodes.contains_key(file));
        let expected: Vec<VolumeId> = own().filter(|(_, volume)| has_any(volume)).map(|(id, _)| *id).collect();
        let pool = self.pool();
        let purge = |mode| pool.fs().purge(family, &path, mode, &|| Ok(()));
        let before = pool.settled_bytes();
        let foretold = purge(PurgeMode::DryRun).unwrap();
        assert_eq!(pool.settled_bytes(), before);
        // The others have one of the files as an orphan.
        assert!(
            expected
                .iter()
                .all(|id| foretold.snapshots.iter().any(|record| record.id == *id))
        );
        if foretold.snapshots.iter().any(|record| record.rules.is_held) {
            assert!(matches!(purge(PurgeMode::Confirmed), Err(Error::Busy(_))));
            return Durability::NotPromised;
        }
        let catalog_before = pool.catalog_bytes();
        let done = purge(PurgeMode::Confirmed).unwrap();
        let freed = (before - catalog_before).saturating_sub(pool.settled_bytes() - pool.catalog_bytes());
        // A new node's length depends a little on the addresses in it.
        assert!(
            freed.abs_diff(foretold.freed_bytes) <= 16,
            "{freed} freed, {} foretold",
            foretold.freed_bytes
        );
        assert_eq!(done.snapshots, foretold.snapshots);
        for id in expected {
            self.model.volume(id).purge(&files);
        }
        Durability::Promised
    }

    pub(super) fn hold(&mut self) -> Durability {
        let Some(id) = self.pick_volume(|volume| !volume.live) else {
            return Durability::NotPromised;
        };
        self.pool().fs().hold(id).unwrap();
        self.model.volume(id).rules.is_held = true;
        Durability::Promised
    }

    pub(super) fn release_one(&mut self) -> Durability {
        let id = self.pick_volume(|volume| volume.rules.is_held).unwrap();
        self.pool().fs().release(id).unwrap();
        self.model.volume(id).rules.is_held = false;
        Durability::Promised
    }

    /// Sets a quota that no step reaches, or none.
    pub(super) fn limit(&mut self) -> Durability {
        let id = self.pick_volume(|volume| volume.live).unwrap();
        let limit_bytes = self.rng.bool().then(|| self.rng.u64(1 << 30..1 << 40));
        let volume = self.model.volume(id);
        volume.rules.quota_bytes = limit_bytes;
        let family = volume.family;
        self.pool().fs().set_quota(family, limit_bytes).unwrap();
        Durability::Promised
    }

    pub(super) fn weigh(&self) {
        assert_weights(self.pool());
    }

    pub(super) fn change_settings(&mut self) {
        let dedups = [
            Dedup::Off,
            Dedup::Off,
            Dedup::On { chunk_bytes: 4 << 10 },
            Dedup::On { chunk_bytes: 24 << 10 },
        ];
        let new = NewSettings {
            compression: self
                .rng
                .choice([Compression::None, Compression::Lz4, Compression::Zstd]),
            dedup: self.rng.choice(dedups),
            confirm: None,
        };
        self.pool().ask(Request::Set(new)).unwrap();
    }

    /// Makes the first disks look full for a while, so that columns have a reason to move.
    pub(super) fn rebalance(&mut self) {
        let pool = self.pool();
        pool.fs().close_log().unwrap();
        let members = self.rig.members(pool);
        let capacities = self.rig.cramp(pool, &members[..members.len() - 1]);
        pool.ask(Request::Rebalance { rate: None }).unwrap();
        self.rig.uncramp(capacities);
    }
}
