//! One simulated disk, and the ways in which it fails. It behaves as Linux does at its worst: lost writes
//! are reported to one flush only, and can still be read from the cache.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::medium::{File, Medium, in_blocks, overlay};
use super::{Action, Event};
use crate::backend::SEGMENT_DIR;
use crate::clock;

/// A disk passes over this much without a seek.
const NEAR_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Unplugged.
    Gone,
    /// Reads and writes give EIO.
    Io,
    /// The next request gives EIO.
    IoOnce,
    /// Reads of segment files give EIO.
    Unreadable,
    /// Reads of any segment file that touch this offset give EIO.
    BadSector(usize),
    /// Reading the head gives EIO.
    UnreadableHead,
    /// Requests outlast the deadline. A change is made all the same.
    Hung,
    /// Writes store half of their bytes, and give ENOSPC.
    Full,
    /// Every change gives EROFS.
    ReadOnly,
    /// The next flush gives EIO and drops its writes. Later ones succeed, as on Linux.
    FlushOnce,
}

/// What can befall a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// A fault that lasts until it is cleared.
    Lasting(Fault),
    Passing(Fault, Duration),
    /// Its unflushed writes are lost, though the cache still shows them, and one request fails.
    Forgets,
    /// It is unplugged for a time, and its unflushed writes are lost.
    DropsOut(Duration),
    /// It is gone for good.
    Dies,
}

/// The length of each read and write of a segment file.
#[derive(Clone, Default)]
pub struct Traffic {
    pub reads: Vec<usize>,
    pub writes: Vec<usize>,
    /// The reads that did not begin close to where the one before ended.
    pub seeks: usize,
    /// The file and the offset at which the last read ended.
    arm: (String, usize),
}

#[derive(Default)]
pub struct SimDisk {
    pub medium: Medium,
    pub fault: Option<Fault>,
    pub dead: bool,
    pub capacity_bytes: u64,
    pub reserved_bytes: u64,
    /// A change has been refused because the disk really was full.
    pub has_run_full: bool,
    pub traffic: Traffic,
    /// Counts the requests that would wake it.
    pub requests: u64,
    fault_ends: Option<Instant>,
    /// Files that have lost writes, which the next flush will report.
    unreported: BTreeSet<Arc<str>>,
    /// What the cache shows of files that have lost writes.
    phantoms: BTreeMap<Arc<str>, Arc<Vec<u8>>>,
}

fn errno(code: i32) -> io::Error {
    io::Error::from_raw_os_error(code)
}

impl SimDisk {
    pub fn new(medium: Medium, capacity_bytes: u64) -> Self {
        Self {
            medium,
            capacity_bytes,
            ..Self::default()
        }
    }

    /// Gives the disk other contents, with nothing cached.
    pub fn load(&mut self, medium: Medium) {
        self.medium = medium;
        self.unreported.clear();
        self.phantoms.clear();
    }

    pub fn suffer(&mut self, mishap: Mishap) {
        let (fault, time) = match mishap {
            Mishap::Lasting(fault) => (fault, None),
            Mishap::Passing(fault, time) => (fault, Some(time)),
            Mishap::Forgets => {
                self.lose_unflushed();
                (Fault::IoOnce, None)
            }
            Mishap::DropsOut(time) => {
                self.lose_unflushed();
                self.phantoms.clear();
                (Fault::Gone, Some(time))
            }
            Mishap::Dies => {
                self.load(Medium::default());
                self.dead = true;
                return;
            }
        };
        self.fault = Some(fault);
        self.fault_ends = time.map(|time| clock::now() + time);
    }

    fn lose_unflushed(&mut self) {
        let dirty = self.medium.files.iter().filter(|(_, file)| !file.unflushed.is_empty());
        for (name, file) in dirty {
            self.phantoms.entry(name.clone()).or_insert_with(|| file.seen.clone());
            self.unreported.insert(name.clone());
        }
        self.medium = self.medium.durable();
    }

    /// A file that is opened afresh is not told of writes that were lost before.
    pub(super) fn reopen(&mut self) {
        self.unreported.clear();
    }

    pub(super) fn evict(&mut self, name: &str) {
        self.phantoms.remove(name);
    }

    pub fn current_fault(&mut self) -> Option<Fault> {
        if self.fault_ends.is_some_and(|end| end <= clock::now()) {
            self.fault_ends = None;
            self.fault = None;
        }
        if self.dead { Some(Fault::Gone) } else { self.fault }
    }

    pub(super) fn check_answers(&mut self) -> io::Result<()> {
        match self.current_fault() {
            Some(Fault::Gone) => Err(ErrorKind::NotConnected.into()),
            Some(Fault::Hung) => Err(ErrorKind::TimedOut.into()),
            Some(Fault::Io) => Err(errno(libc::EIO)),
            Some(Fault::IoOnce) => {
                self.fault = None;
                Err(errno(libc::EIO))
            }
            Some(
                Fault::Unreadable
                | Fault::BadSector(_)
                | Fault::UnreadableHead
                | Fault::Full
                | Fault::ReadOnly
                | Fault::FlushOnce,
            )
            | None => Ok(()),
        }
    }

    pub(super) fn contents(&self, name: &str) -> io::Result<&[u8]> {
        if self.fault == Some(Fault::UnreadableHead) && name == "head" {
            return Err(errno(libc::EIO));
        }
        let seen = self
            .phantoms
            .get(name)
            .or(self.medium.files.get(name).map(|file| &file.seen));
        seen.map(|bytes| bytes.as_slice())
            .ok_or_else(|| ErrorKind::NotFound.into())
    }

    pub(super) fn read(&mut self, name: &str, offset: usize, buffer: &mut [u8]) -> io::Result<usize> {
        let rest = self.contents(name)?.get(offset..).unwrap_or_default();
        let meets_bad_sector =
            matches!(self.fault, Some(Fault::BadSector(at)) if (offset..offset + buffer.len()).contains(&at));
        if self.fault == Some(Fault::Unreadable) || meets_bad_sector {
            return Err(errno(libc::EIO));
        }
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        self.traffic.reads.push(count);
        if self.traffic.arm.0 != name || self.traffic.arm.1.abs_diff(offset) > NEAR_BYTES {
            self.traffic.seeks += 1;
        }
        self.traffic.arm = (name.into(), offset + count);
        Ok(count)
    }

    pub fn free_bytes(&self) -> u64 {
        self.capacity_bytes
            .saturating_sub(self.medium.allocated_bytes() + self.reserved_bytes)
    }

    /// Whether so many more bytes fit, if need be in place of the reserve.
    fn make_room(&mut self, bytes: u64) -> bool {
        if bytes > self.free_bytes() {
            self.reserved_bytes = 0;
        }
        if bytes > self.free_bytes() {
            self.has_run_full = true;
            return false;
        }
        self.fault != Some(Fault::Full)
    }

    /// Makes a change, unless a fault is in the way.
    pub(super) fn take(&mut self, event: &Event) -> io::Result<()> {
        match (self.current_fault(), event.action) {
            (Some(Fault::Hung), _) => {
                self.apply(event)?;
                Err(ErrorKind::TimedOut.into())
            }
            (Some(Fault::ReadOnly), _) => Err(errno(libc::EROFS)),
            (Some(fault @ (Fault::FlushOnce | Fault::IoOnce | Fault::Io)), Action::Flush) => {
                if fault != Fault::Io {
                    self.fault = None;
                }
                self.fail_flush(event.name)
            }
            _ => {
                self.check_answers()?;
                self.apply(event)
            }
        }
    }

    fn fail_flush(&mut self, name: &str) -> io::Result<()> {
        if let Some(file) = self.medium.files.get_mut(name) {
            file.seen = file.durable.clone().unwrap_or_default();
            file.unflushed.clear();
        }
        self.unreported.remove(name);
        self.evict(name);
        Err(errno(libc::EIO))
    }

    fn apply(
        &mut self,
        Event {
            action, name, bytes, ..
        }: &Event,
    ) -> io::Result<()> {
        match *action {
            Action::Put => {
                if !self.make_room(in_blocks(bytes.len())) {
                    return Err(errno(libc::ENOSPC));
                }
                self.medium.removed.retain(|name, _| name.starts_with(SEGMENT_DIR));
                self.medium
                    .files
                    .insert((*name).into(), File::whole(Arc::new(bytes.to_vec())));
            }
            Action::Write { offset } => return self.write(name, offset as usize, bytes),
            Action::Flush if self.unreported.contains(*name) => return self.fail_flush(name),
            Action::Flush => {
                let file = self.medium.files.get_mut(*name).ok_or(ErrorKind::NotFound)?;
                let is_new = file.durable.is_none();
                file.unflushed.clear();
                file.durable = Some(file.seen.clone());
                // Linking a new file syncs its folder, and with it the removals there.
                if is_new {
                    self.medium.removed.retain(|name, _| !name.starts_with(SEGMENT_DIR));
                }
            }
            Action::Hollow { start, end } => self.medium.hollow(name, start as usize..end as usize)?,
            Action::Remove => {
                self.evict(name);
                if let Some((name, file)) = self.medium.files.remove_entry(*name) {
                    self.medium.removed.insert(name, file);
                }
            }
        }
        Ok(())
    }

    fn write(&mut self, name: &str, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let len = self.medium.files.get(name).map_or(0, |file| file.seen.len());
        let fits = self.make_room(in_blocks(offset + bytes.len()).saturating_sub(in_blocks(len)));
        let room = (in_blocks(len) + self.free_bytes()).saturating_sub(offset as u64) as usize;
        let taken = if fits {
            bytes
        } else {
            &bytes[..room.min(bytes.len() / 2)]
        };
        if taken.is_empty() && !fits {
            return Err(errno(libc::ENOSPC));
        }
        let file = self.medium.files.entry(name.into()).or_default();
        overlay(Arc::make_mut(&mut file.seen), offset, taken);
        file.unflushed.push((offset, taken.into()));
        if let Some(phantom) = self.phantoms.get_mut(name) {
            overlay(Arc::make_mut(phantom), offset, taken);
        }
        self.traffic.writes.push(taken.len());
        if fits { Ok(()) } else { Err(errno(libc::ENOSPC)) }
    }
}
