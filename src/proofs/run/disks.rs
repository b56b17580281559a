//! The steps that harm disks, mend them and reshape the pool.
//! No more disks are ever away or rotten than the parity covers.

use super::Run;
use crate::admin::job::Job;
use crate::admin::request::{Reply, Request};
use crate::backend::sim::Fault;
use crate::coding::codec::{CodecKind, Geometry};
use crate::proofs::rig::{add_shard, remove_shard, replace_shard};
use crate::shards::probe::Urge;

impl Run {
    fn pick_sound_disk(&mut self) -> usize {
        let mut disks = self.rig.members(self.pool());
        disks.retain(|disk| !self.away.contains(disk) && !self.rotten.contains(disk));
        self.rng.choice(disks).unwrap()
    }

    pub(super) fn lose(&mut self) {
        let count = self.rng.usize(1..=self.margin());
        for _ in 0..count {
            let disk = self.pick_sound_disk();
            self.away.push(disk);
        }
        self.rig.rack.set_fault(&self.away, Some(Fault::Gone));
    }

    pub(super) fn bring_back(&mut self) {
        self.rig.rack.set_fault(&self.away, None);
        let pool = self.pool();
        // A write that failed while its disk was away may come to light only when the first round closes the log.
        for _ in 0..2 {
            pool.probe(Urge::Insistent);
            pool.resume(&Job::unwatched()).unwrap();
        }
        assert!(
            pool.set()
                .members()
                .iter()
                .all(|(member, health)| member.behind.is_none() && health.trouble.is_none())
        );
        self.away.clear();
    }

    pub(super) fn rot(&mut self) {
        self.pool().fs().close_log().unwrap();
        let disk = self.pick_sound_disk();
        let closed = self.pool().blocks().closed_segments();
        let medium = &mut self.rig.rack.disk(disk).medium;
        for name in closed.iter().map(|entry| entry.segment.file_name()) {
            let Some(len) = medium.bytes(&name).map(|bytes| bytes.len()).filter(|len| *len > 0) else {
                continue;
            };
            let at = self.rng.usize(..len);
            match self.rng.u8(..4) {
                0 => medium.lose(&name),
                1 => medium.tamper(&name, |bytes| bytes.truncate(at)),
                _ => medium.tamper(&name, |bytes| bytes[at] ^= 1),
            }
        }
        self.rotten.push(disk);
    }

    pub(super) fn scrub(&mut self) {
        let Reply::Checked(report) = self.pool().ask(Request::Scrub { rate: None }).unwrap() else {
            unreachable!()
        };
        assert!(
            report.lost_files.is_empty() && (!self.away.is_empty() || !report.damage_remains()),
            "{report:#?}"
        );
        self.rotten.clear();
    }

    /// Names the first disk that the pool has never had, and counts it as used.
    fn take_new_shard(&mut self) -> String {
        let shard = self.rig.shard(self.next_disk);
        self.next_disk += 1;
        shard
    }

    pub(super) fn add_shard(&mut self) {
        let shard = self.take_new_shard();
        self.pool().ask(add_shard(shard)).unwrap();
    }

    pub(super) fn remove_shard(&mut self) {
        let disk = self.pick_sound_disk();
        self.pool().ask(remove_shard(self.rig.shard(disk))).unwrap();
    }

    /// Replaces a disk that is away, or else a working one.
    pub(super) fn replace(&mut self) {
        let old = self.away.pop().unwrap_or_else(|| self.pick_sound_disk());
        let new = self.take_new_shard();
        self.pool().ask(replace_shard(self.rig.shard(old), new)).unwrap();
    }

    /// A valid geometry that fits the members, and is not the present one.
    fn pick_geometry(&mut self) -> Geometry {
        let shards = self.rig.members(self.pool()).len() as u8;
        let old = self.geometry();
        let codecs = [
            CodecKind::Rs,
            CodecKind::Rs,
            CodecKind::Novelpoly,
            CodecKind::Clay,
            CodecKind::Raptorq,
        ];
        loop {
            let parity = self.rng.u8(1..shards.min(4));
            let data = self.rng.u8(1..=(shards - parity).min(4));
            let geometry = Geometry {
                codec: self.rng.choice(codecs).unwrap(),
                data,
                parity,
            };
            if geometry != old && geometry.vet().is_ok() {
                return geometry;
            }
        }
    }

    pub(super) fn restripe(&mut self) {
        let Geometry { codec, data, parity } = self.pick_geometry();
        let request = Request::Restripe {
            data: Some(data),
            parity: Some(parity),
            codec: Some(codec),
            rate: None,
        };
        self.pool().ask(request).unwrap();
        assert!(
            self.pool()
                .blocks()
                .segments()
                .iter()
                .all(|(segment, _)| segment.geometry == self.geometry())
        );
    }
}
