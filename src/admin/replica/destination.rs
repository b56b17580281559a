//! The destination's end of `replicate`: says what it has, and does what the source asks as far as its own options
//! allow. It answers for a snapshot only once that is durable.

use super::frames::{FrameReader, FrameWriter};
use super::messages::{Done, Inventory, LIST_LIMIT, Order, Unfinished};
use super::{Replicated, receive, verify};
use crate::admin::job::Job;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::arrival::{Partial, Published, Reception};
use crate::fs::records::VolumeRecord;
use crate::ids::{PeerId, SnapshotId};
use crate::text;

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
    fn inventory(&self) -> Inventory {
        let family = self.reception.family();
        let snapshots = self.fs.volumes().into_iter().filter(|record| !record.is_live());
        let (own, others): (Vec<_>, Vec<_>) = snapshots.partition(|record| Some(record.family) == family);
        let newest_ids = |records: Vec<VolumeRecord>| {
            let newest = records.iter().rev().take(LIST_LIMIT);
            newest.map(|record| self.fs.snapshot_id(record)).collect()
        };
        let unfinished = |Partial { id, arrival, .. }| Unfinished {
            id,
            source: arrival.source,
            base: arrival.base,
            reached: arrival.reached,
        };
        Inventory {
            destination: self.id,
            snapshots: newest_ids(own),
            elsewhere: newest_ids(others),
            unfinished: self.reception.partial().map(unfinished),
        }
    }

    fn find(&self, id: SnapshotId) -> Result<VolumeRecord> {
        let gone =
            || Error::Failed("a snapshot was deleted at the destination meanwhile; run the command again".into());
        self.reception.find(id).ok_or_else(gone)
    }

    fn obey(&mut self, order: Order, done: &mut Replicated) -> Result<Published> {
        match order {
            Order::Snapshot(header) => {
                let arrived = receive::take_in(self.fs, &self.reception, header, &mut self.reader, self.job)?;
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
                    &key,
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
        self.writer.say(&self.inventory())?;
        let mut done = Replicated::default();
        loop {
            let order = self.reader.hear()?;
            let is_last = order == Order::End;
            let Published { set_aside } = self.obey(order, &mut done)?;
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
