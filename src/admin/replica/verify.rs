//! Compares a snapshot in two pools by a digest for each file. A digest covers what has changed since the snapshot that
//! was compared before, so a byte that many snapshots share is read once. It does not depend on how a pool cuts, packs
//! or shares the bytes, and its key is new each time.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use blake2b_simd::blake2bp;

use super::frames::{FrameReader, FrameWriter};
use super::messages::{FileDigest, Uncommon};
use super::records::Record;
use super::send::{pause, record_of};
use crate::admin::job::{Job, Progress};
use crate::block::ranges::push_joined;
use crate::error::{Context, Error, Result};
use crate::flow::Flow;
use crate::fs::Fs;
use crate::fs::differences::{ChangedFile, Difference, Differences};
use crate::fs::items::{Inode, InodeNo};
use crate::fs::records::{VolumeId, VolumeRecord};
use crate::fs::view::View;
use crate::keys::prefix;
use crate::tree::node::Key;
use crate::{text, wire};

/// Bytes are compared in chunks of this size, at its multiples.
const CHUNK_BYTES: u64 = 64 << 10;
/// The chunks that are fetched together.
const BATCH_CHUNKS: u64 = 128;
const DIGESTS_PER_FRAME: usize = 1024;
/// The most files that an error names.
const NAMED_LIMIT: usize = 20;

/// A job, and the most bytes that it may read in a second.
type Pace<'a> = (&'a Job<'a>, Option<u64>);

/// How the two sides compare one snapshot.
pub struct Terms {
    pub key: [u8; 16],
    pub uncommon: Uncommon,
}

/// The file whose changes are being added up.
struct Current {
    number: InodeNo,
    /// `None` once a part could not be read.
    sum: Option<u64>,
    /// The chunks below this have been compared.
    next_chunk: u64,
}

struct Digester<'a> {
    fs: &'a Fs,
    old: Option<VolumeId>,
    new: VolumeId,
    terms: &'a Terms,
    /// What a cache has held since before this proves nothing of the shards.
    began_at: Instant,
    differences: Differences<'a>,
    files: VecDeque<ChangedFile>,
    current: Option<Current>,
}

/// Called with the bytes that have been read since the last call. No view is held meanwhile.
type Pause<'a> = &'a mut dyn FnMut(u64) -> Result<()>;

impl<'a> Digester<'a> {
    fn new(fs: &'a Fs, (old, new): (Option<VolumeId>, VolumeId), terms: &'a Terms) -> Self {
        Self {
            fs,
            old,
            new,
            terms,
            began_at: Instant::now(),
            differences: fs.differences(old, new, Key::MIN).afresh(terms.uncommon.since.clone()),
            files: VecDeque::new(),
            current: None,
        }
    }

    fn hash(&self, record: &Record, bytes: &[u8]) -> u64 {
        let mut state = blake2bp::Params::new().hash_length(8).key(&self.terms.key).to_state();
        u64::from_le_bytes(prefix(
            state.update(&wire::encode(record)).update(bytes).finalize().as_bytes(),
        ))
    }

    /// A range of a file, with zeros where it has no bytes.
    fn read(&self, view: Option<&View>, number: InodeNo, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        if let Some(view) = view {
            let parts = view.parts(number, range.clone())?;
            view.prefetch(parts.iter());
            view.fill(&parts, range.start, &mut bytes, Some(self.began_at))?;
        }
        Ok(bytes)
    }

    /// The sum over those of the chunks in `range` that differ from the old file's.
    fn hash_chunks(&self, file: &ChangedFile, range: Range<u64>) -> Result<u64> {
        let old_view = file.old.and(self.old).map(|old| self.fs.view(old)).transpose()?;
        let old = self.read(old_view.as_ref(), file.number, range.clone())?;
        let new = self.read(Some(&self.fs.view(self.new)?), file.number, range.clone())?;
        let mut sum = 0u64;
        let chunks = old.chunks(CHUNK_BYTES as usize).zip(new.chunks(CHUNK_BYTES as usize));
        for (offset, (old, new)) in range.step_by(CHUNK_BYTES as usize).zip(chunks) {
            if old != new {
                sum = sum.wrapping_add(self.hash(
                    &Record::Data {
                        offset,
                        len: new.len() as u32,
                    },
                    new,
                ));
            }
        }
        Ok(sum)
    }

    fn add_bytes(&self, current: &mut Current, file: &ChangedFile, changed: &Range<u64>, pause: Pause) -> Result<()> {
        let size = file.new.map_or(0, |inode: Inode| inode.size);
        let mut chunk = current.next_chunk.max(changed.start / CHUNK_BYTES);
        let end = changed.end.div_ceil(CHUNK_BYTES);
        while chunk < end
            && let Some(sum) = current.sum
        {
            current.next_chunk = end.min(chunk + BATCH_CHUNKS);
            let range = chunk * CHUNK_BYTES..size.min(current.next_chunk * CHUNK_BYTES);
            current.sum = match self.hash_chunks(file, range.clone()) {
                Ok(more) => Some(sum.wrapping_add(more)),
                Err(cause @ (Error::Lost(_) | Error::Unanswered(_) | Error::Corrupt(_))) => {
                    log::warn!(
                        "cannot verify {}: {cause}",
                        self.fs.view(self.new)?.describe(file.number)
                    );
                    None
                }
                Err(error) => return Err(error),
            };
            pause(range.end - range.start)?;
            chunk = current.next_chunk;
        }
        Ok(())
    }

    fn add_file(&self, current: &mut Current, file: &ChangedFile, pause: Pause) -> Result<()> {
        // Neighbouring ranges are read together.
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for (difference, _) in &file.differences {
            match difference {
                Difference::Bytes(extent) => push_joined(&mut ranges, extent.start..extent.end()),
                Difference::Hole(range) => push_joined(&mut ranges, range.clone()),
                other => {
                    let more = record_of(other).map_or(0, |record| self.hash(&record, &[]));
                    current.sum = current.sum.map(|sum| sum.wrapping_add(more));
                }
            }
        }
        for range in &ranges {
            self.add_bytes(current, file, range, pause)?;
        }
        Ok(())
    }

    fn begin_file(&self, file: &ChangedFile) -> Current {
        let record = match file.new {
            Some(inode) => Record::File(file.number, inode.into()),
            None => Record::Gone(file.number),
        };
        let sum = if file.has_other_attributes() {
            self.hash(&record, &[])
        } else {
            0
        };
        Current {
            number: file.number,
            sum: Some(sum),
            next_chunk: 0,
        }
    }

    /// The digest of the next file in which anything has changed.
    fn next(&mut self, pause: Pause) -> Result<Option<FileDigest>> {
        loop {
            while self.files.is_empty()
                && let Some(step) = self.differences.step()?
            {
                step.check_nodes(self.began_at)
                    .context("cannot read the tree of a snapshot")?;
                let extents = step.files.iter().flat_map(ChangedFile::new_extents);
                step.new.prefetch(
                    extents
                        .filter(|extent| extent.len() <= CHUNK_BYTES)
                        .take(4 * BATCH_CHUNKS as usize),
                );
                self.files = step.into_files().into();
                self.files.retain(|file| !self.terms.uncommon.own.contains(file.number));
                pause(0)?;
            }
            let coming = self.files.front().map(|file| file.number);
            if let Some(Current { number, sum, .. }) = self.current.take_if(|current| Some(current.number) != coming) {
                if sum == Some(0) {
                    continue;
                }
                return Ok(Some(FileDigest {
                    inode: number,
                    digest: sum.map(u64::to_le_bytes),
                }));
            }
            let Some(file) = self.files.pop_front() else {
                return Ok(None);
            };
            let mut current = self.current.take().unwrap_or_else(|| self.begin_file(&file));
            self.add_file(&mut current, &file, pause)?;
            self.current = Some(current);
        }
    }
}

/// Runs `work` with a job of its own that keeps to the rate, and stops when `job` does.
fn paced<T>((job, rate): Pace, work: impl FnOnce(&dyn Fn(u64) -> Result<()>) -> Result<T>) -> Result<T> {
    job.begin("verify", 0);
    let until_stopped = |_: &Progress| Flow::go_on_if(job.step(0).is_ok());
    let limiter = Job::new(&until_stopped, rate);
    work(&|bytes| {
        job.step(bytes)?;
        if rate.is_some() { limiter.step(bytes) } else { Ok(()) }
    })
}

pub fn send_digests(
    fs: &Fs,
    volumes: (Option<VolumeId>, VolumeId),
    terms: &Terms,
    writer: &mut FrameWriter,
    pace: Pace,
) -> Result<()> {
    let mut digester = Digester::new(fs, volumes, terms);
    paced(pace, |step| {
        loop {
            let mut digests = Vec::new();
            while digests.len() < DIGESTS_PER_FRAME
                && let Some(digest) = digester.next(&mut |bytes| step(bytes).and_then(|()| pause(fs, writer)))?
            {
                digests.push(digest);
            }
            writer.say(&digests)?;
            if digests.is_empty() {
                return Ok(());
            }
        }
    })
}

/// The source's digests, as they come.
struct Theirs<'a, 'b> {
    reader: &'a mut FrameReader<'b>,
    heard: VecDeque<FileDigest>,
    has_ended: bool,
}

impl Theirs<'_, '_> {
    /// The next, unless it is about a file after `last`.
    fn next_up_to(&mut self, last: InodeNo) -> Result<Option<FileDigest>> {
        if self.heard.is_empty() && !self.has_ended {
            self.heard = self.reader.hear()?;
            self.has_ended = self.heard.is_empty();
        }
        Ok(self.heard.pop_front_if(|digest| digest.inode <= last))
    }
}

#[derive(Default)]
struct Findings {
    count: u64,
    named: Vec<(InodeNo, &'static str)>,
}

impl Findings {
    fn compare(&mut self, inode: InodeNo, own: Option<FileDigest>, theirs: Option<FileDigest>) {
        let what = match (own.map(|own| own.digest), theirs.map(|theirs| theirs.digest)) {
            (Some(None), _) => "cannot be read at the destination",
            (_, Some(None)) => "cannot be read at the source",
            (own, theirs) if own == theirs => return,
            _ => "differs",
        };
        self.count += 1;
        if self.named.len() < NAMED_LIMIT {
            self.named.push((inode, what));
        }
    }
}

/// Fails unless the snapshot is the same as the source's, and both can be read.
pub fn compare_digests(
    fs: &Fs,
    since: Option<VolumeId>,
    snapshot: &VolumeRecord,
    terms: &Terms,
    reader: &mut FrameReader,
    pace: Pace,
) -> Result<()> {
    let mut digester = Digester::new(fs, (since, snapshot.id), terms);
    let mut theirs = Theirs {
        reader,
        heard: VecDeque::new(),
        has_ended: false,
    };
    let mut findings = Findings::default();
    // This side's digests are made well ahead of the comparing, so that both sides read at the same time.
    paced(pace, |step| {
        loop {
            let mut own = Vec::new();
            while own.len() < DIGESTS_PER_FRAME
                && let Some(digest) = digester.next(&mut |bytes| step(bytes).map(|()| fs.give_way()))?
            {
                own.push(digest);
            }
            let last = own.last().map_or(InodeNo(u64::MAX), |digest| digest.inode);
            let mut unmatched: BTreeMap<_, _> = own.iter().map(|digest| (digest.inode, *digest)).collect();
            while let Some(digest) = theirs.next_up_to(last)? {
                findings.compare(digest.inode, unmatched.remove(&digest.inode), Some(digest));
            }
            for (inode, digest) in unmatched {
                findings.compare(inode, Some(digest), None);
            }
            if own.is_empty() {
                return Ok(());
            }
        }
    })?;
    if findings.count == 0 {
        return Ok(());
    }
    let view = fs.view(snapshot.id)?;
    let lines: String = findings
        .named
        .iter()
        .map(|(inode, what)| format!("\n  {} {what}", view.describe(*inode)))
        .collect();
    Err(Error::Failed(format!(
        "the snapshot \"{}\" fails the comparison in {}; scrub both pools:{lines}",
        text::escape(&snapshot.name),
        text::count(findings.count, "file")
    )))
}
