//! Writes one snapshot as records. Each frame stands by itself, and ends with the place from which the stream could be
//! taken up again. A byte that cannot be read ends the stream without its `End`.

use std::collections::HashMap;
use std::ops::Range;

use super::Replicated;
use super::frames::FrameWriter;
use super::plan::{Part, Plan, What};
use super::records::{Header, Named, Record};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::arrival::gaps::{Gaps, uncommon};
use crate::fs::differences::Difference;
use crate::fs::inodes::InodeSet;
use crate::fs::items::{DirEntry, InodeNo};
use crate::fs::origins::{Known, Origin};
use crate::fs::records::{Maker, Purged, VolumeId, VolumeRecord};
use crate::fs::view::View;
use crate::ids::PeerId;
use crate::tree::node::Key;
use crate::{text, wire};

/// A snapshot to send.
pub struct Shipment<'a> {
    pub source: PeerId,
    pub snapshot: &'a VolumeRecord,
    pub base: Option<&'a VolumeRecord>,
    pub known: Known<'a>,
    pub resumes_at: Option<Key>,
    pub gaps: Gaps,
    /// The files that the receiver may have purged from the `known` snapshots.
    pub lacking: HashMap<VolumeId, InodeSet>,
}

pub struct Sender<'a> {
    fs: &'a Fs,
    shipment: &'a Shipment<'a>,
    plan: Plan<'a>,
    frame: Vec<u8>,
}

fn named(entry: &DirEntry) -> Named<'_> {
    Named {
        inode: entry.inode,
        file_type: entry.file_type,
        name: &entry.name,
    }
}

/// The record of anything but bytes.
pub(super) fn record_of(difference: &Difference) -> Option<Record<'_>> {
    match difference {
        Difference::Link { entry, dir } => Some(Record::Link {
            entry: *entry,
            dir: *dir,
        }),
        Difference::Xattr { name, value } => Some(Record::Xattr {
            name,
            value: value.as_deref(),
        }),
        Difference::Hole(range) => Some(Record::Hole {
            offset: range.start,
            len: range.end - range.start,
        }),
        Difference::Entry { number, new, .. } => Some(Record::Entry {
            number: *number,
            named: new.as_ref().map(named),
        }),
        Difference::Bytes(_) => None,
    }
}

/// What to say of purges to a receiver that has purged `theirs` from the base.
pub(super) fn gaps_for(snapshot: &VolumeRecord, base: Option<&VolumeRecord>, theirs: Option<&Purged>) -> Gaps {
    let base = base.and_then(|base| base.ties.purged.clone());
    Gaps {
        own: snapshot.ties.purged.clone(),
        afresh: uncommon(base.as_deref(), theirs),
        base,
    }
}

/// Lets users go first, and the other side know that this one is alive.
pub(super) fn pause(fs: &Fs, writer: &mut FrameWriter) -> Result<()> {
    fs.give_way();
    writer.keep_alive()
}

impl Shipment<'_> {
    pub fn may_lack(&self, origin: Origin) -> bool {
        self.lacking
            .get(&origin.volume)
            .is_some_and(|inodes| inodes.contains(origin.inode))
    }

    /// Says which snapshot an error is about, unless it is about the link or the job.
    fn explain(&self, error: Error) -> Error {
        let name = text::escape(&self.snapshot.name);
        match error {
            Error::Stale => Error::Failed(format!(
                "the snapshot \"{name}\", or its base, was deleted while it was being sent"
            )),
            Error::Lost(_) | Error::Unanswered(_) | Error::Corrupt(_) => {
                Error::Failed(format!("cannot read the snapshot \"{name}\": {error}"))
            }
            other => other,
        }
    }
}

impl<'a> Sender<'a> {
    /// Looks over what there is to send.
    pub fn new(fs: &'a Fs, shipment: &'a Shipment<'a>, writer: &mut FrameWriter) -> Result<Self> {
        let plan = Plan::new(fs, shipment, &mut || pause(fs, writer));
        Ok(Self {
            fs,
            shipment,
            plan: plan.map_err(|error| shipment.explain(error))?,
            frame: Vec::new(),
        })
    }

    pub fn header(&self) -> Header {
        let Shipment {
            source,
            snapshot,
            base,
            resumes_at,
            ..
        } = *self.shipment;
        Header {
            id: self.fs.snapshot_id(snapshot),
            name: snapshot.name.clone(),
            created: snapshot.created,
            maker: snapshot.snapshot.unwrap_or(Maker::Person),
            gave_way_to: snapshot.ties.gave_way_to,
            source,
            base: base.map(|base| self.fs.snapshot_id(base)),
            resumes_at,
            total_bytes: self.plan.total_bytes,
        }
    }

    fn put(&mut self, record: Record) {
        wire::put(&mut self.frame, &record);
    }

    fn put_data(&mut self, view: &View, number: InodeNo, range: Range<u64>) -> Result<()> {
        let len = (range.end - range.start) as u32;
        self.put(Record::Data {
            offset: range.start,
            len,
        });
        let start = self.frame.len();
        self.frame.resize(start + len as usize, 0);
        let parts = view.parts(number, range.clone())?;
        view.fill(&parts, range.start, &mut self.frame[start..], None)
            .map_err(|error| {
 let name = text::escape(&self.shipment.snapshot.name);
 let advice = match error {
   Error::Lost(_) => ". To go on without it, delete that snapshot, or give the file up with `shardfs fsck --repair --discard-lost`",
   _ => "",
 };
 Error::Failed(format!("cannot read {} in the snapshot \"{name}\": {error}{advice}", view.describe(number)))
})
    }

    /// Adds a part to the frame, and returns how many of a file's bytes it stands for.
    fn put_part(&mut self, view: &View, part: &Part) -> Result<u64> {
        match &part.what {
            What::Itself => Ok(0),
            What::Other(difference) => {
                if let Some(record) = record_of(difference) {
                    self.put(record);
                }
                Ok(0)
            }
            What::Data(range) => {
                self.put_data(view, part.number, range.clone())?;
                Ok(range.end - range.start)
            }
            What::Shared(range, origin) => {
                let len = range.end - range.start;
                let other = self.shipment.known.all().find(|other| other.id == origin.volume);
                self.put(Record::Share {
                    offset: range.start,
                    len,
                    snapshot: other.map(|other| self.fs.snapshot_id(other)),
                    inode: origin.inode,
                    from: origin.offset,
                });
                Ok(len)
            }
        }
    }

    /// Makes the next frame, and returns how many of the files' bytes it stands for. `None` if nothing is left.
    fn fill_frame(&mut self) -> Result<Option<u64>> {
        let view = self.fs.view(self.shipment.snapshot.id)?;
        self.frame.clear();
        let mut file_bytes = 0;
        let mut last: Option<(InodeNo, Key)> = None;
        while (self.frame.len() as u64) < self.plan.piece_bytes
            && let Some(part) = self.plan.take()
        {
            if last.is_none_or(|(number, _)| number != part.number) {
                self.put(match part.inode {
                    Some(inode) => Record::File(part.number, inode.into()),
                    None => Record::Gone(part.number),
                });
            }
            file_bytes += self.put_part(&view, &part)?;
            last = Some((part.number, part.after));
        }
        let Some((_, after)) = last else { return Ok(None) };
        self.put(Record::Reached(after));
        Ok(Some(file_bytes))
    }

    fn write_frames(&mut self, writer: &mut FrameWriter, job: &Job) -> Result<()> {
        loop {
            self.fs.give_way();
            self.plan.top_up(&mut || pause(self.fs, writer))?;
            let Some(file_bytes) = self.fill_frame()? else {
                return writer.say(&Record::End);
            };
            writer.write(&self.frame)?;
            job.step(file_bytes)?;
        }
    }

    /// Writes all that follows the header.
    pub fn write_records(mut self, writer: &mut FrameWriter, job: &Job) -> Result<()> {
        job.begin("send", self.plan.total_bytes);
        self.write_frames(writer, job)
            .map_err(|error| self.shipment.explain(error))
    }
}

impl Pool {
    /// Does what `shardfs send` does.
    pub(super) fn send_named(
        &self,
        clone: Option<&str>,
        name: &str,
        base: Option<&str>,
        mut writer: FrameWriter,
        job: &Job,
    ) -> Result<Replicated> {
        let fs = &self.fs;
        let find = |name| fs.volume(self.volume_named(clone, Some(name))?);
        let snapshot = find(name)?;
        let base = base.map(find).transpose()?;
        if base.as_ref().is_some_and(|base| base.id == snapshot.id) {
            return Err(Error::Invalid(
                "a snapshot cannot be sent from itself; --from names one that the receiver has".into(),
            ));
        }
        let _sending: Vec<_> = base
            .iter()
            .chain([&snapshot])
            .map(|record| fs.begin_sending(record.id))
            .collect();
        let shipment = Shipment {
            source: self.peer_id(clone),
            snapshot: &snapshot,
            base: base.as_ref(),
            known: Known {
                near: base.as_slice(),
                far: &[],
            },
            resumes_at: None,
            // The receiver's copy of the base may be as this one, or may never have been purged.
            gaps: gaps_for(&snapshot, base.as_ref(), None),
            lacking: HashMap::new(),
        };
        let sender = Sender::new(fs, &shipment, &mut writer)?;
        writer.say_with(&sender.header(), &shipment.gaps)?;
        sender.write_records(&mut writer, job)?;
        Ok(Replicated {
            snapshots: vec![name.into()],
            sent_bytes: writer.written_bytes,
            ..Replicated::default()
        })
    }
}
