//! Takes one snapshot in from its records. It appears only after its `End`, and after the tree has been vetted.

use std::collections::HashMap;
use std::io::BufRead;

use super::Replicated;
use super::frames::{FrameReader, Protocol};
use super::records::{Header, Named, Record};
use crate::admin::job::Job;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::Fs;
use crate::fs::arrival::gaps::Gaps;
use crate::fs::arrival::{Arriving, Published, Reception};
use crate::fs::check::Vetted;
use crate::fs::items::{DirEntry, InodeNo};
use crate::fs::records::VolumeId;
use crate::ids::SnapshotId;
use crate::text;

/// A snapshot that has arrived whole, and is yet to be published.
pub struct Arrived<'a> {
    arriving: Arriving<'a>,
    vetted: Vetted,
    name: Vec<u8>,
}

struct Receiver<'a> {
    fs: &'a Fs,
    arriving: &'a Arriving<'a>,
    job: &'a Job<'a>,
    /// The snapshots that bytes have been shared from.
    origins: HashMap<SnapshotId, VolumeId>,
}

impl Receiver<'_> {
    fn origin(&mut self, id: SnapshotId) -> Result<VolumeId> {
        if let Some(volume) = self.origins.get(&id) {
            return Ok(*volume);
        }
        let has_id = |record: &_| self.fs.snapshot_id(record) == id;
        let Some(record) = self
            .fs
            .volumes()
            .into_iter()
            .filter(|record| !record.is_live())
            .find(has_id)
        else {
            return Err(Error::Stale);
        };
        self.origins.insert(id, record.id);
        Ok(record.id)
    }

    /// Applies a record that is about a file, and returns how many of its bytes that has set.
    fn apply(&mut self, file: InodeNo, record: Record, bytes: &[u8]) -> Result<u64> {
        let arriving = self.arriving;
        match record {
            Record::End | Record::Reached(_) | Record::Gone(_) | Record::File(..) => {}
            Record::Link { entry, dir } => arriving.set_link(file, entry, dir)?,
            Record::Xattr { name, value } => arriving.set_xattr(file, name, value)?,
            Record::Data { offset, .. } => arriving.write(file, offset, bytes)?,
            Record::Hole { offset, len } => arriving.punch(file, offset, len)?,
            Record::Share {
                offset,
                len,
                snapshot,
                inode,
                from,
            } => {
                let snapshot = snapshot.map(|id| self.origin(id)).transpose()?;
                let mut done = 0;
                while done < len {
                    let to = (file, offset.saturating_add(done));
                    done += arriving.share(to, (snapshot, inode, from.saturating_add(done)), len - done)?;
                    self.job.step(0)?;
                }
                return Ok(len);
            }
            Record::Entry { number, named } => {
                let entry = named.map(|Named { inode, file_type, name }| DirEntry {
                    inode,
                    file_type,
                    name: name.to_vec(),
                });
                arriving.set_entry(file, number, entry.as_ref())?;
            }
        }
        Ok(bytes.len() as u64)
    }

    /// Says to stop if the frame has ended the snapshot.
    fn apply_frame(&mut self, mut frame: &[u8]) -> Result<Flow> {
        let frame_bytes = frame.len() as u64;
        let mut file = None;
        let mut file_bytes = 0u64;
        loop {
            match (Record::take(&mut frame)?, file) {
                ((Record::End, _), _) if frame.is_empty() => return Ok(Flow::Stop),
                ((Record::Reached(key), _), _) if frame.is_empty() => {
                    self.arriving.note_reached(key, frame_bytes)?;
                    self.job.step(file_bytes)?;
                    return Ok(Flow::GoOn);
                }
                ((Record::Gone(number), _), _) => {
                    self.arriving.remove_file(number)?;
                    file = None;
                }
                ((Record::File(number, attributes), _), _) => {
                    self.arriving.set_file(number, attributes.into())?;
                    file = Some(number);
                }
                ((Record::End | Record::Reached(_), _), _) | (_, None) => {
                    return Err(Error::Invalid("a record is out of place".into()));
                }
                ((record, bytes), Some(file)) => {
                    file_bytes = file_bytes.saturating_add(self.apply(file, record, bytes)?)
                }
            }
        }
    }

    fn apply_all(&mut self, reader: &mut FrameReader) -> Result<Vetted> {
        while self.apply_frame(reader.read()?)? == Flow::GoOn {}
        self.arriving.vet(&|| self.job.step(0))
    }
}

/// Frees what has arrived, after a failure that the caller goes on to report.
fn give_up(reception: &Reception) {
    if let Err(error) = reception.drop_partial() {
        log::warn!("what has arrived is not freed yet, and `shardfs status` says how to: {error}");
    }
}

/// Reads the records that follow a header. After a failure, what has arrived stays, unless it can never become whole.
pub fn take_in<'a>(
    fs: &Fs,
    reception: &Reception<'a>,
    (header, gaps): (Header, Gaps),
    reader: &mut FrameReader,
    job: &Job,
) -> Result<Arrived<'a>> {
    let name = header.name.clone();
    job.begin("receive", header.total_bytes);
    let arriving = reception.begin(header.into_announced(gaps))?;
    let mut receiver = Receiver {
        fs,
        arriving: &arriving,
        job,
        origins: HashMap::new(),
    };
    let shown = text::escape(&name);
    match receiver.apply_all(reader) {
        Ok(vetted) => Ok(Arrived { arriving, vetted, name }),
        Err(Error::Invalid(why)) => {
            give_up(reception);
            Err(Error::Invalid(format!("the snapshot \"{shown}\" is refused: {why}")))
        }
        Err(Error::Stale) => Err(Error::Failed(format!(
            "a snapshot that \"{shown}\" builds on is not at the destination, or was deleted meanwhile"
        ))),
        Err(error) => Err(error),
    }
}

impl Arrived<'_> {
    pub fn publish(self, reception: &Reception, done: &mut Replicated) -> Result<Published> {
        let published = reception.publish(self.arriving, &self.vetted)?;
        done.snapshots.push(text::to_text(&self.name));
        done.note_set_aside(&published.set_aside);
        Ok(published)
    }
}

impl Replicated {
    pub(super) fn note_set_aside(&mut self, names: &[Vec<u8>]) {
        self.set_aside.extend(names.iter().map(|name| text::to_text(name)));
    }
}

/// Takes in one stream, and returns whether another follows it.
fn receive_stream(
    fs: &Fs,
    reception: &Reception,
    reader: &mut FrameReader,
    job: &Job,
    done: &mut Replicated,
) -> Result<Flow> {
    let arrived = take_in(fs, reception, reader.hear_with()?, reader, job)?;
    // Anything else after its end shows that the input is not what was sent.
    let has_another = reader.open_next()?;
    arrived.publish(reception, done)?;
    Ok(Flow::go_on_if(has_another))
}

/// Does what `shardfs receive` does. Streams cannot be resumed, so a failure leaves nothing of the one that it hits.
pub fn receive_streams(fs: &Fs, reception: &Reception, input: &mut dyn BufRead, job: &Job) -> Result<Replicated> {
    let mut reader = FrameReader::new(input, Protocol::Stream, job);
    if !reader.open()? {
        return Err(Error::Invalid(
            "the input is empty; it should be a stream from `shardfs send`".into(),
        ));
    }
    let earlier = reception.partial().map(|partial| partial.volume);
    let mut done = Replicated::default();
    loop {
        match receive_stream(fs, reception, &mut reader, job, &mut done) {
            Ok(Flow::GoOn) => {}
            Ok(Flow::Stop) => {
                return Ok(Replicated {
                    sent_bytes: reader.read_bytes,
                    ..done
                });
            }
            Err(error) => {
                if reception
                    .partial()
                    .is_some_and(|partial| Some(partial.volume) != earlier)
                {
                    give_up(reception);
                }
                return Err(error);
            }
        }
    }
}
