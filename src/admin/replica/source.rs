//! The source's end of `replicate`: finds the newest snapshot that the destination has, and sends each later one.
//! At every moment both the base and the snapshot on its way are safe from the schedule, so one of them stays common.

use std::collections::{HashMap, HashSet};

use super::frames::{FrameReader, FrameWriter};
use super::messages::{Done, Inventory, Order, Purges, Uncommon, Unfinished};
use super::send::{Sender, Shipment, gaps_for};
use super::verify::Terms;
use super::{Replicated, verify};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::arrival::gaps::uncommon;
use crate::fs::inodes::InodeSet;
use crate::fs::origins::Known;
use crate::fs::records::{Family, Purged, VolumeId, VolumeRecord};
use crate::ids::{PeerId, SnapshotId, random};
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Afterwards {
    Verify,
    End,
}

pub struct Source<'a> {
    pub pool: &'a Pool,
    pub family: Family,
    pub id: PeerId,
    pub reader: FrameReader<'a>,
    pub writer: FrameWriter<'a>,
    pub job: &'a Job<'a>,
    pub rate: Option<u64>,
}

/// How the two sides stand.
struct Standing {
    inventory: Inventory,
    purges: Purges,
    /// The snapshots of the family that the destination has, newest first.
    common: Vec<VolumeRecord>,

    done: Replicated,
}

impl Standing {
    /// What the destination has purged from one of the family's snapshots.
    fn purged_from(&self, id: SnapshotId) -> Option<&Purged> {
        let found = self.purges.snapshots.iter().find(|(own, _)| *own == id);
        found.map(|(_, purged)| &**purged)
    }
}

impl Source<'_> {
    /// For each of some snapshots, the files that the destination may lack in any copy that it has of it.
    fn lacking(&self, purges: &Purges, known: Known) -> HashMap<VolumeId, InodeSet> {
        let mut lacking = HashMap::<_, InodeSet>::new();
        let theirs: Vec<_> = purges.snapshots.iter().chain(&purges.elsewhere).collect();
        for record in known.all().filter(|_| !theirs.is_empty()) {
            let own_id = self.pool.fs.snapshot_id(record);
            for (id, purged) in &theirs {
                if *id == own_id && !uncommon(record.ties.purged.as_deref(), Some(purged)).is_empty() {
                    let inodes = lacking.entry(record.id).or_default();
                    *inodes = inodes.union(&purged.inodes);
                }
            }
        }
        lacking
    }

    /// The inodes in which the two sides' copies of a snapshot may differ.
    fn uncommon_in(&self, standing: &Standing, record: &VolumeRecord) -> InodeSet {
        uncommon(
            record.ties.purged.as_deref(),
            standing.purged_from(self.pool.fs.snapshot_id(record)),
        )
    }

    /// Those of `records` that are among `ids`, newest first.
    fn among(&self, records: Vec<VolumeRecord>, ids: &[SnapshotId]) -> Vec<VolumeRecord> {
        let ids: HashSet<_> = ids.iter().collect();
        let is_among = |record: &VolumeRecord| !record.is_live() && ids.contains(&self.pool.fs.snapshot_id(record));
        records.into_iter().rev().filter(is_among).collect()
    }

    /// A source that is read-only, full or short of shards needs its copy most, so it goes on without.
    fn keep(&self, standing: &mut Standing, bases: &[VolumeId]) {
        if let Err(error) = self
            .pool
            .fs
            .keep_for(standing.inventory.destination, self.family, bases)
            && standing.done.warnings.is_empty()
        {
            let warning = format!(
                "the source's schedule may prune the base of the next run, since that cannot be noted: {error}"
            );
            standing.done.warnings.push(warning);
        }
    }

    fn await_done(&mut self, standing: &mut Standing) -> Result<()> {
        let Done { set_aside } = self.reader.hear()?;
        standing.done.note_set_aside(&set_aside);
        Ok(())
    }

    fn send(&mut self, standing: &mut Standing, snapshot: VolumeRecord) -> Result<()> {
        let fs = &self.pool.fs;
        let base = standing.common.first().cloned();
        let in_use: Vec<VolumeId> = base.iter().chain([&snapshot]).map(|record| record.id).collect();
        let _sending: Vec<_> = in_use.iter().map(|id| fs.begin_sending(*id)).collect();
        if fs.volume(snapshot.id).is_err() {
            // It has been pruned while an earlier one was being sent.
            return Ok(());
        }
        self.keep(standing, &in_use);
        let id = fs.snapshot_id(&snapshot);
        let base_id = base.as_ref().map(|base| fs.snapshot_id(base));
        let gaps = gaps_for(
            &snapshot,
            base.as_ref(),
            base_id.and_then(|id| standing.purged_from(id)),
        );
        let wanted = (id, gaps.resuming_as(self.id), base_id);
        let is_this = |unfinished: &Unfinished| (unfinished.id, unfinished.source, unfinished.base) == wanted;
        let unfinished = standing.inventory.unfinished.take().filter(is_this);
        let elsewhere = self.among(fs.volumes(), &standing.inventory.elsewhere);
        let known = match base {
            Some(_) => Known {
                near: &standing.common,
                far: &elsewhere,
            },
            // A clone's first snapshot is likely to share most with the one that the clone was made from.
            None => Known {
                near: &elsewhere,
                far: &[],
            },
        };
        let shipment = Shipment {
            source: self.id,
            snapshot: &snapshot,
            base: base.as_ref(),
            known,
            resumes_at: unfinished.map(|unfinished| unfinished.reached),
            gaps,
            lacking: self.lacking(&standing.purges, known),
        };
        let sender = Sender::new(fs, &shipment, &mut self.writer)?;
        self.writer
            .say_with(&Order::Snapshot(sender.header()), &shipment.gaps)?;
        sender.write_records(&mut self.writer, self.job)?;
        self.await_done(standing)?;
        standing.done.snapshots.push(text::to_text(&snapshot.name));
        if let Some(purged) = &snapshot.ties.purged {
            standing.purges.snapshots.push((id, purged.clone()));
        }
        standing.common.insert(0, snapshot);
        Ok(())
    }

    fn bring_up_to_date(&mut self, standing: &mut Standing, snapshots: Vec<VolumeRecord>) -> Result<()> {
        let newest_common = standing.common.first().map(|base| base.id);
        for snapshot in snapshots
            .into_iter()
            .filter(|snapshot| Some(snapshot.id) > newest_common)
        {
            self.send(standing, snapshot)?;
        }
        let Some(base) = standing.common.first().cloned() else {
            let warning = "the source has no snapshot, so nothing is sent; `shardfs snapshot create` takes one";
            standing.done.warnings.push(warning.into());
            return Ok(());
        };
        if standing.done.snapshots.is_empty() {
            self.writer.say(&Order::UpToDate {
                source: self.id,
                base: self.pool.fs.snapshot_id(&base),
            })?;
            self.await_done(standing)?;
        }
        self.keep(standing, &[base.id]);
        Ok(())
    }

    /// Has the destination compare each common snapshot, from the oldest on.
    fn verify(&mut self, standing: &mut Standing) -> Result<()> {
        let fs = &self.pool.fs;
        let _sending: Vec<_> = standing
            .common
            .iter()
            .map(|record| fs.begin_sending(record.id))
            .collect();
        let mut since: Option<VolumeRecord> = None;
        for snapshot in standing.common.clone().into_iter().rev() {
            if fs.volume(snapshot.id).is_err() {
                // It has been pruned since it was listed.
                continue;
            }
            let uncommon = Uncommon {
                since: since
                    .as_ref()
                    .map(|since| self.uncommon_in(standing, since))
                    .unwrap_or_default(),
                own: self.uncommon_in(standing, &snapshot),
            };
            let terms = Terms {
                key: random()?,
                uncommon,
            };
            let order = Order::Verify {
                id: fs.snapshot_id(&snapshot),
                since: since.as_ref().map(|since| fs.snapshot_id(since)),
                key: terms.key,
            };
            self.writer.say_with(&order, &terms.uncommon)?;
            let volumes = (since.map(|since| since.id), snapshot.id);
            verify::send_digests(fs, volumes, &terms, &mut self.writer, (self.job, self.rate))?;
            self.await_done(standing)?;
            standing.done.verified.push(text::to_text(&snapshot.name));
            since = Some(snapshot);
        }
        Ok(())
    }

    pub fn run(mut self, afterwards: Afterwards) -> Result<Replicated> {
        let fs = &self.pool.fs;
        self.writer.limit_rate(self.rate);
        // A snapshot that cannot be listed just now would be passed over for good.
        fs.complete_catalog()?;
        let (inventory, purges): (Inventory, Purges) = self.reader.hear_with()?;
        if inventory.destination == self.id {
            return Err(Error::Invalid(
                "the source and the destination are the same tree of one pool, or of copies of its shards".into(),
            ));
        }
        let snapshots = fs.snapshots(self.family);
        let mut standing = Standing {
            common: self.among(snapshots.clone(), &inventory.snapshots),
            inventory,
            purges,

            done: Replicated::default(),
        };
        self.bring_up_to_date(&mut standing, snapshots)?;
        if afterwards == Afterwards::Verify {
            self.verify(&mut standing)?;
        }
        self.writer.say(&Order::End)?;
        self.await_done(&mut standing)?;
        Ok(Replicated {
            sent_bytes: self.writer.written_bytes,
            ..standing.done
        })
    }
}
