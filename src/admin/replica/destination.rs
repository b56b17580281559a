//! The destination's end of `replicate`: says what it has, and does what the source asks as far as its own options
//! allow. It answers for a snapshot only once that is durable.

use std::sync::Arc;

use super::frames::{FrameReader, FrameWriter, take_more};
use super::messages::{Done, Inventory, LIST_LIMIT, Order, PURGES_LIMIT_BYTES, Purges, Unfinished};
use super::verify::Terms;
use super::{Replicated, receive, verify};
use crate::admin::job::Job;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::arrival::{Partial, Published, Reception};
use crate::fs::records::{Purged, VolumeRecord};
use crate::ids::{PeerId, SnapshotId};
use crate::text;
use crate::wire;

pub struct Destination<'a> {
    pub fs: &'a Fs,
    pub id: PeerId,
    pub reception: Reception<'a>,
    pub reader: FrameReader<'a>,
    pub writer: FrameWriter<'a>,
    pub job: &'a Job<'a>,
    pub rate: Option<u64>,
}

impl Destination<'_> {
    /// The identities of as many of the newest as fit in a frame, and what has been purged from those.
    fn list(&self, records: &[VolumeRecord]) -> (Vec<SnapshotId>, Vec<(SnapshotId, Arc<Purged>)>) {
        let mut ids = Vec::new();
        let mut purges = Vec::new();
        let mut purges_bytes = 0;
        for record in records.iter().rev().take(LIST_LIMIT) {
            let id = self.fs.snapshot_id(record);
            if let Some(purged) = &record.ties.purged {
                purges_bytes += wire::encode(&(id, purged)).len();
                if purges_bytes > PURGES_LIMIT_BYTES {
                    break;
                }
                purges.push((id, purged.clone()));
            }
            ids.push(id);
        }
        (ids, purges)
    }

    fn inventory(&self) -> (Inventory, Purges) {
        let family = self.reception.family();
        let snapshots = self.fs.volumes().into_iter().filter(|record| !record.is_live());
        let (own, others): (Vec<_>, Vec<_>) = snapshots.partition(|record| Some(record.family) == family);
        let (snapshots, own_purges) = self.list(&own);
        let (elsewhere, other_purges) = self.list(&others);
        let unfinished = |Partial { id, arrival, .. }| Unfinished {
            id,
            source: arrival.source,
            base: arrival.base,
            reached: arrival.reached,
        };
        let inventory = Inventory {
            destination: self.id,
            snapshots,
            elsewhere,
            unfinished: self.reception.partial().map(unfinished),
        };
        (
            inventory,
            Purges {
                snapshots: own_purges,
                elsewhere: other_purges,
            },
        )
    }

    fn find(&self, id: SnapshotId) -> Result<VolumeRecord> {
        let gone =
            || Error::Failed("a snapshot was deleted at the destination meanwhile; run the command again".into());
        self.reception.find(id).ok_or_else(gone)
    }

    fn obey(&mut self, order: Order, mut rest: &[u8], done: &mut Replicated) -> Result<Published> {
        match order {
            Order::Snapshot(header) => {
                let arrived = receive::take_in(
                    self.fs,
                    &self.reception,
                    (header, take_more(&mut rest)?),
                    &mut self.reader,
                    self.job,
                )?;
                arrived.publish(&self.reception, done)
            }
            Order::UpToDate { source, base } => {
                let published = self.reception.return_to(source, &self.find(base)?)?;
                done.note_set_aside(&published.set_aside);
                Ok(published)
            }
            Order::Verify { id, since, key } => {
                let snapshot = self.find(id)?;
                let since = since.map(|since| self.find(since)).transpose()?;
                let pace = (self.job, self.rate);
                verify::compare_digests(
                    self.fs,
                    since.map(|since| since.id),
                    &snapshot,
                    &Terms {
                        key,
                        uncommon: take_more(&mut rest)?,
                    },
                    &mut self.reader,
                    pace,
                )?;
                done.verified.push(text::to_text(&snapshot.name));
                Ok(Published::default())
            }
            Order::End => Ok(Published::default()),
        }
    }

    pub fn run(mut self) -> Result<Replicated> {
        // A snapshot whose commit failed last time is listed, and the source must not build on one that a crash undoes.
        self.fs.sync()?;
        let (inventory, purges) = self.inventory();
        self.writer.say_with(&inventory, &purges)?;
        let mut done = Replicated::default();
        loop {
            let (order, rest) = self.reader.hear_and_rest()?;
            let rest = rest.to_vec();
            let is_last = order == Order::End;
            let Published { set_aside } = self.obey(order, &rest, &mut done)?;
            self.writer.say(&Done { set_aside })?;
            if is_last {
                return Ok(Replicated {
                    sent_bytes: self.reader.read_bytes,
                    ..done
                });
            }
        }
    }
}
