//! The source's end of `replicate`: finds the newest snapshot that the destination has, and sends each later one.
//! At every moment both the base and the snapshot on its way are safe from the schedule, so one of them stays common.

use std::collections::HashSet;

use super::frames::{FrameReader, FrameWriter};
use super::messages::{Done, Inventory, Order, Unfinished};
use super::send::{Sender, Shipment};
use super::{Replicated, verify};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::origins::Known;
use crate::fs::records::{Family, VolumeId, VolumeRecord};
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
    /// The snapshots of the family that the destination has, newest first.
    common: Vec<VolumeRecord>,

    done: Replicated,
}

impl Source<'_> {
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
        let wanted = (
            fs.snapshot_id(&snapshot),
            self.id,
            base.as_ref().map(|base| fs.snapshot_id(base)),
        );
        let is_this = |unfinished: &&Unfinished| (unfinished.id, unfinished.source, unfinished.base) == wanted;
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
            resumes_at: standing
                .inventory
                .unfinished
                .take()
                .as_ref()
                .filter(is_this)
                .map(|unfinished| unfinished.reached),
        };
        let sender = Sender::new(fs, &shipment, &mut self.writer)?;
        self.writer.say(&Order::Snapshot(sender.header()))?;
        sender.write_records(&mut self.writer, self.job)?;
        self.await_done(standing)?;
        standing.done.snapshots.push(text::to_text(&snapshot.name));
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
            let key = random()?;
            let since_id = since.as_ref().map(|since| fs.snapshot_id(since));
            self.writer.say(&Order::Verify {
                id: fs.snapshot_id(&snapshot),
                since: since_id,
                key,
            })?;
            let volumes = (since.map(|since| since.id), snapshot.id);
            verify::send_digests(fs, volumes, &key, &mut self.writer, (self.job, self.rate))?;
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
        let inventory: Inventory = self.reader.hear()?;
        if inventory.destination == self.id {
            return Err(Error::Invalid(
                "the source and the destination are the same tree of one pool, or of copies of its shards".into(),
            ));
        }
        let snapshots = fs.snapshots(self.family);
        let mut standing = Standing {
            common: self.among(snapshots.clone(), &inventory.snapshots),
            inventory,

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
