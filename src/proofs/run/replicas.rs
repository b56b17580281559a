//! The steps that replicate to a second pool of another make, over a link that may break, and that restore from it.
//! Each snapshot there must be what the model had when it was sent.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Durability, Run};
use crate::admin::pool::Pool;
use crate::error::Error;
use crate::fs::arrival::gaps::uncommon;
use crate::fs::purge::PurgeMode;
use crate::fs::records::{Family, VolumeRecord};
use crate::ids::SnapshotId;
use crate::proofs::model::Volume;
use crate::proofs::replica::{Errand, portrait, receive, send};
use crate::proofs::rig::{Rig, Setup};
use crate::shards::head::Compression;

/// The replica deletes its oldest snapshots beyond these.
const SNAPSHOT_LIMIT: usize = 8;

pub(super) struct Replica {
    rig: Rig,
    pool: Pool,
    sent: HashMap<SnapshotId, Arc<Volume>>,
}

fn text(name: &[u8]) -> String {
    String::from_utf8(name.to_vec()).unwrap()
}

/// The name of a family's clone, unless it is the main tree's.
fn clone_name(pool: &Pool, family: Family) -> Option<String> {
    let live = pool.fs().volume(pool.fs().live_volume(family).unwrap()).unwrap();
    (family != Family::MAIN).then(|| text(&live.name))
}

impl Replica {
    fn snapshots(&self) -> Vec<VolumeRecord> {
        self.pool
            .fs()
            .volumes()
            .into_iter()
            .filter(|record| !record.is_live())
            .collect()
    }
}

impl Run {
    fn take_replica(&mut self) -> Replica {
        self.replica.take().unwrap_or_else(|| {
            let packings = [
                (Compression::None, None),
                (Compression::Lz4, None),
                (Compression::None, Some(12 << 10)),
            ];
            let (compression, dedup_bytes) = self.rng.choice(packings).unwrap();
            let setup = Setup {
                disk_bytes: 256 << 20,
                ..Setup::rs(1, 1)
            };
            let (rig, pool) = Rig::found(setup.packed(compression, dedup_bytes).another_pool());
            Replica {
                rig,
                pool,
                sent: HashMap::new(),
            }
        })
    }

    pub(super) fn replicate(&mut self) {
        let Some(snapshot) = self.pick_volume(|volume| !volume.live) else {
            return;
        };
        let mut replica = self.take_replica();
        let family = self.model.volumes[&snapshot].family;
        let clone = clone_name(self.pool(), family);
        let errand = Errand {
            into: clone.clone(),
            clone,
            force: true,
            is_source_here: true,
            ..Errand::default()
        };
        if self.rng.bool() {
            let cut_at = Some(self.amount(1 << 20) as u64);
            // It may end before the cut.
            let _ = Errand {
                cut_at,
                ..errand.clone()
            }
            .run(self.pool(), &replica.pool);
            if self.rng.bool() {
                replica.pool.fs().sync().unwrap();
            }
            drop(replica.pool);
            replica.rig.rack.cut_power(&mut self.rng);
            replica.pool = replica.rig.open();
        }
        let errand = Errand {
            verify: self.rng.u8(..4) == 0,
            ..errand
        };
        errand.run(self.pool(), &replica.pool).unwrap();

        self.compare(&mut replica, family);
        if self.rng.u8(..4) == 0 {
            self.purge_replica(&mut replica, family);
        }
        for old in replica.snapshots().iter().rev().skip(SNAPSHOT_LIMIT) {
            replica.pool.fs().delete_volume(old.id).unwrap();
        }
        self.replica = Some(replica);
    }

    /// Requires the copies to be the same, but for the files that only one side has purged.
    fn compare(&self, replica: &mut Replica, family: Family) {
        let fs = self.pool().fs();
        let own = fs.snapshots(family);
        let copies = replica.snapshots();
        for record in &own {
            let id = fs.snapshot_id(record);
            let Some(copy) = copies.iter().rfind(|copy| replica.pool.fs().snapshot_id(copy) == id) else {
                assert!(Some(record) != own.last(), "the newest snapshot has not arrived");
                continue;
            };
            let apart = uncommon(record.ties.purged.as_deref(), copy.ties.purged.as_deref());
            let [mut here, mut there] = [portrait(self.pool(), record.id), portrait(&replica.pool, copy.id)];
            here.retain(|number, _| !apart.contains(*number));
            there.retain(|number, _| !apart.contains(*number));
            assert!(here == there, "{record:?} differs");
            if apart.is_empty() {
                replica.sent.insert(id, self.model.volumes[&record.id].clone());
            }
        }
    }

    fn purge_replica(&mut self, replica: &mut Replica, family: Family) {
        let Some(path) = self.pick_path(family) else { return };
        let there = replica.pool.family(clone_name(self.pool(), family).as_deref()).unwrap();
        match replica.pool.fs().purge(there, &path, PurgeMode::Confirmed, &|| Ok(())) {
            Ok(purge) => {
                for record in purge.snapshots {
                    replica.sent.remove(&replica.pool.fs().snapshot_id(&record));
                }
            }
            Err(error) => assert_eq!(error, Error::NotFound),
        }
    }

    /// Takes one of the replica's snapshots back, into a new clone.
    pub(super) fn restore(&mut self) -> Durability {
        let Some(replica) = &self.replica else {
            return Durability::NotPromised;
        };
        let known = |record: VolumeRecord| {
            Some((
                replica.sent.get(&replica.pool.fs().snapshot_id(&record))?.clone(),
                record,
            ))
        };
        let candidates: Vec<_> = replica.snapshots().into_iter().filter_map(known).collect();
        let Some((contents, chosen)) = self.rng.choice(candidates) else {
            return Durability::NotPromised;
        };
        let clone = clone_name(&replica.pool, chosen.family);
        let stream = send(&replica.pool, clone.as_deref(), &text(&chosen.name), None).unwrap();
        let into = format!("r{}", self.steps);
        receive(self.pool(), Some(&into), &stream).unwrap();
        let family = self.pool().family(Some(&into)).unwrap();
        for record in self
            .pool()
            .fs()
            .volumes()
            .into_iter()
            .filter(|record| record.family == family)
        {
            // Its blocks are its own, so a diff with any other volume may name any file.
            let touched = contents.nodes.keys().map(|inode| (*inode, self.steps)).collect();
            let volume = Volume {
                family,
                live: record.is_live(),
                name: record.name,
                rules: record.rules,
                nodes: contents.nodes.clone(),
                touched,
            };
            self.model.volumes.insert(record.id, Arc::new(volume));
        }
        Durability::Promised
    }

    pub fn check_replica(&self) {
        if let Some(replica) = &self.replica {
            replica.pool.fs().sync().unwrap();
            replica.pool.assert_clean();
        }
    }
}
