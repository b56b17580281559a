//! Decides what a stream holds: each difference from the base, with a reference in place of bytes that the receiver
//! has already. It reads only trees, and stays far enough ahead of the sender for the disks to fetch the bytes.

use std::collections::VecDeque;
use std::ops::Range;

use super::send::Shipment;
use crate::error::Result;
use crate::fs::Fs;
use crate::fs::differences::{ChangedFile, Difference, Differences};
use crate::fs::extent::Extent;
use crate::fs::items::{Inode, InodeNo, Kind};
use crate::fs::origins::{Origin, Origins};
use crate::fs::records::VolumeId;
use crate::fs::view::View;
use crate::tree::node::Key;

/// The most that is fetched ahead, and the most bytes in one record.
const WINDOW_BYTES: u64 = 32 << 20;
const PIECE_BYTES: u64 = 1 << 20;
/// What any part is taken to weigh in the window, so that the parts without bytes are bounded too.
const PART_BYTES: u64 = 2 << 10;

pub enum What {
    /// Only that the file has these attributes, or is gone.
    Itself,
    /// Anything but `Bytes`.
    Other(Difference),
    Data(Range<u64>),
    Shared(Range<u64>, Origin),
}

pub struct Part {
    pub number: InodeNo,
    pub inode: Option<Inode>,
    pub what: What,
    /// Where the stream would be taken up after it.
    pub after: Key,
}

pub struct Plan<'a> {
    fs: &'a Fs,
    snapshot: VolumeId,
    differences: Differences<'a>,
    shipment: &'a Shipment<'a>,
    origins: Origins<'a>,
    /// The parts whose bytes are being fetched, and what they weigh.
    fetched: VecDeque<Part>,
    fetched_bytes: u64,
    waiting: VecDeque<Part>,
    window_bytes: u64,
    /// No `Data` crosses a multiple of this in its file, so that the receiver gets whole chunks.
    pub piece_bytes: u64,
    pub total_bytes: u64,
}

impl Part {
    fn weight_bytes(&self) -> u64 {
        PART_BYTES
            + match &self.what {
                What::Data(range) => range.end - range.start,
                What::Other(Difference::Xattr { value: Some(value), .. }) => value.len() as u64,
                What::Itself | What::Other(_) | What::Shared(..) => 0,
            }
    }
}

impl<'a> Plan<'a> {
    /// No view is held during a `pause`.
    pub fn new(fs: &'a Fs, shipment: &'a Shipment<'a>, pause: &mut dyn FnMut() -> Result<()>) -> Result<Self> {
        let snapshot = shipment.snapshot.id;
        let first = shipment.resumes_at.unwrap_or(Key::MIN);
        let differences_from = |first| {
            let base = shipment.base.map(|base| base.id);
            fs.differences(base, snapshot, first)
                .afresh(shipment.gaps.afresh.clone())
        };
        let mut origins = fs.origins(snapshot, shipment.known);
        let mut total_bytes = 0;
        let mut survey = differences_from(Key::MIN);
        while let Some(files) = survey.next_files()? {
            for file in &files {
                for (difference, after) in &file.differences {
                    let Difference::Bytes(extent) = difference else {
                        continue;
                    };
                    if *after <= first {
                        origins.note_sent(file.number, extent);
                    } else {
                        origins.want(file, extent);
                        total_bytes += extent.len();
                    }
                }
            }
            pause()?;
        }
        origins.search(pause)?;
        let window_bytes = fs.readahead_bytes().min(WINDOW_BYTES);
        Ok(Self {
            fs,
            snapshot,
            differences: differences_from(first),
            shipment,
            origins,
            fetched: VecDeque::new(),
            fetched_bytes: 0,
            waiting: VecDeque::new(),
            window_bytes,
            piece_bytes: PIECE_BYTES.min(1 << (window_bytes / 8).ilog2()),
            total_bytes,
        })
    }

    fn push(&mut self, file: &ChangedFile, what: What, after: Key) {
        self.waiting.push_back(Part {
            number: file.number,
            inode: file.new,
            what,
            after,
        });
    }

    fn push_data(&mut self, file: &ChangedFile, mut range: Range<u64>) {
        while !range.is_empty() {
            let end = range.end.min((range.start + 1).next_multiple_of(self.piece_bytes));
            let after = file.number.key_after_bytes(end);
            if let Some(last) = self.waiting.back_mut()
                && let What::Data(before) = &mut last.what
                && (last.number, before.end) == (file.number, range.start)
                && !range.start.is_multiple_of(self.piece_bytes)
            {
                before.end = end;
                last.after = after;
            } else {
                self.push(file, What::Data(range.start..end), after);
            }
            range.start = end;
        }
    }

    fn push_shared(&mut self, file: &ChangedFile, range: Range<u64>, origin: Origin) {
        let after = file.number.key_after_bytes(range.end);
        if let Some(last) = self.waiting.back_mut()
            && let What::Shared(before, from) = &mut last.what
            && (last.number, before.end) == (file.number, range.start)
            && origin == (Origin { offset: from.offset + (before.end - before.start), ..*from })
            // Within one file the two ranges must stay apart.
            && (origin.volume, origin.inode) != (self.snapshot, file.number)
        {
            before.end = range.end;
            last.after = after;
        } else {
            self.push(file, What::Shared(range, origin), after);
        }
    }

    fn push_extent(&mut self, file: &ChangedFile, extent: &Extent) {
        let mut done = extent.start;
        for (range, origin) in self.origins.find(file.number, extent) {
            if self.shipment.may_lack(origin) {
                continue;
            }
            self.push_data(file, done..range.start);
            done = range.end;
            self.push_shared(file, range, origin);
        }
        self.push_data(file, done..extent.end());
        self.origins.note_sent(file.number, extent);
    }

    fn push_file(&mut self, mut file: ChangedFile) {
        let differences = std::mem::take(&mut file.differences);
        if differences.is_empty() {
            let after = match file.new {
                Some(_) => file.number.key(Kind::Inode, 0),
                None => file.number.key_after_all(),
            };
            self.push(&file, What::Itself, after);
        }
        for (difference, after) in differences {
            match difference {
                Difference::Bytes(extent) => self.push_extent(&file, &extent),
                other => self.push(&file, What::Other(other), after),
            }
        }
    }

    /// Fills the window, in large steps that give each disk long runs. No view is held during a `pause`.
    pub fn top_up(&mut self, pause: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        if self.fetched_bytes > self.window_bytes / 3 * 2 {
            return Ok(());
        }
        let first = self.fetched.len();
        while self.fetched_bytes < self.window_bytes {
            // The last part that waits may yet grow.
            if self.waiting.len() < 2
                && let Some(files) = self.differences.next_files()?
            {
                for file in files {
                    self.push_file(file);
                }
                pause()?;
                continue;
            }
            let Some(part) = self.waiting.pop_front() else { break };
            self.fetched_bytes += part.weight_bytes();
            self.fetched.push_back(part);
        }
        self.fetch_from(first, &self.fs.view(self.snapshot)?)
    }

    fn fetch_from(&self, first: usize, view: &View) -> Result<()> {
        let mut extents = Vec::new();
        for part in self.fetched.range(first..) {
            if let What::Data(range) = &part.what {
                extents.extend(
                    view.parts(part.number, range.clone())?
                        .into_iter()
                        .filter(|extent| extent.block().is_some()),
                );
            }
        }
        view.prefetch(extents.iter());
        Ok(())
    }

    /// The next part in the window. After `top_up`, `None` means that there are no more.
    pub fn take(&mut self) -> Option<Part> {
        let part = self.fetched.pop_front()?;
        self.fetched_bytes -= part.weight_bytes();
        Some(part)
    }
}
