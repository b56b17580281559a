//! Simulated disks that fail on request, and forget what was not flushed when the power is cut.
//! They promise what `Backend` promises and no more, so whatever survives here is the pool's own doing.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};

use super::{Backend, Claim, SEGMENT_DIR, Space};

/// The unit that a power cut leaves either old or new.
const SECTOR_LEN: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Unplugged.
    Gone,
    /// Reads and writes give EIO.
    Io,
    /// Writes store half of their bytes, and give ENOSPC.
    Full,
    /// Every change gives EROFS.
    ReadOnly,
    /// The next flush gives EIO and drops its writes. Later ones succeed, as on Linux.
    FlushOnce,
}

#[derive(Clone, Default)]
struct File {
    seen: Arc<Vec<u8>>,
    /// `None` until the directory entry is durable.
    durable: Option<Arc<Vec<u8>>>,
    unflushed: Vec<(usize, Arc<[u8]>)>,
}

/// The length of each read and write of a segment file.
#[derive(Clone, Default)]
pub struct Traffic {
    pub reads: Vec<usize>,
    pub writes: Vec<usize>,
}

/// What one disk holds. A clone is cheap, and shares nothing that can change.
#[derive(Clone, Default)]
pub struct Medium {
    files: BTreeMap<Arc<str>, File>,
    /// Files whose removal is not durable yet.
    removed: BTreeMap<Arc<str>, File>,
}

#[derive(Default)]
pub struct SimDisk {
    pub medium: Medium,
    pub fault: Option<Fault>,
    pub capacity_bytes: u64,
    pub traffic: Traffic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Put,
    Write { offset: u64 },
    Flush,
    Remove,
}

/// A change that a disk has just taken.
pub struct Event<'a> {
    pub disk: usize,
    pub action: Action,
    pub name: &'a str,
    pub bytes: &'a [u8],
}

type Observer = Box<dyn FnMut(&Event, &[SimDisk]) + Send>;

/// Disks on one power supply.
pub struct Rack {
    /// Changes wait for as long as this is locked for writing. Reads go on.
    pub brake: RwLock<()>,
    disks: Mutex<Vec<SimDisk>>,
    observers: Mutex<Vec<Observer>>,
}

struct Bay {
    rack: Arc<Rack>,
    index: usize,
}

fn overlay(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

impl File {
    fn whole(bytes: Arc<Vec<u8>>) -> Self {
        Self { seen: bytes.clone(), durable: Some(bytes), unflushed: Vec::new() }
    }

    /// Each unflushed write is dropped, kept, cut short, or left with only some of its sectors.
    fn torn(&self, rng: &mut Rng) -> Arc<Vec<u8>> {
        let mut file = self.durable.clone().unwrap_or_default();
        for (offset, bytes) in &self.unflushed {
            let file = Arc::make_mut(&mut file);
            let (first, last) = (offset / SECTOR_LEN, (offset + bytes.len()).div_ceil(SECTOR_LEN));
            let (fate, stop) = (rng.u8(..5), rng.usize(first..=last));
            for sector in first..last {
                if [false, true, sector < stop, sector != stop, rng.bool()][usize::from(fate)] {
                    let start = (sector * SECTOR_LEN).max(*offset);
                    let end = ((sector + 1) * SECTOR_LEN).min(offset + bytes.len());
                    overlay(file, start, &bytes[start - offset..end - offset]);
                }
            }
        }
        file
    }
}

impl Medium {
    /// What the disk might hold when the power comes back.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let (temper, mut files) = (rng.u8(..4), BTreeMap::new());
        let undone = self.removed.iter().filter(|_| rng.bool()).collect::<Vec<_>>();
        for (name, file) in undone.into_iter().chain(&self.files) {
            let left = match temper {
                0 => file.durable.clone(),
                1 => Some(file.seen.clone()),
                _ => (file.durable.is_some() || rng.u8(..4) > 0).then(|| file.torn(rng)),
            };
            files.extend(left.map(|bytes| (name.clone(), File::whole(bytes))));
        }
        Self { files, removed: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    pub fn used_bytes(&self) -> u64 {
        self.files.values().map(|file| file.seen.len() as u64).sum()
    }

    pub fn segment_names(&self) -> Vec<String> {
        self.files.keys().filter(|name| name.starts_with(SEGMENT_DIR)).map(ToString::to_string).collect()
    }

    pub fn bytes(&self, name: &str) -> Option<Arc<Vec<u8>>> {
        self.files.get(name).map(|file| file.seen.clone())
    }

    /// Changes a file behind the pool's back.
    pub fn tamper(&mut self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes(name).expect("only a file that exists can be tampered with");
        change(Arc::make_mut(&mut bytes));
        self.files.insert(name.into(), File::whole(bytes));
    }

    /// Deletes a file behind the pool's back.
    pub fn lose(&mut self, name: &str) {
        self.files.remove(name);
    }
}

impl SimDisk {
    fn check(&self, changing: bool) -> io::Result<()> {
        match self.fault {
            Some(Fault::Gone) => Err(ErrorKind::NotConnected.into()),
            Some(Fault::Io) => Err(io::Error::from_raw_os_error(libc::EIO)),
            Some(Fault::ReadOnly) if changing => Err(io::Error::from_raw_os_error(libc::EROFS)),
            _ => Ok(()),
        }
    }

    fn file(&mut self, name: &str) -> io::Result<&mut File> {
        self.medium.files.get_mut(name).ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn free_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.medium.used_bytes())
    }

    fn apply(&mut self, Event { action, name, bytes, .. }: &Event) -> io::Result<()> {
        self.check(true)?;
        let (full, no_space) = (self.fault == Some(Fault::Full), io::Error::from_raw_os_error(libc::ENOSPC));
        match *action {
            Action::Put if full => return Err(no_space),
            Action::Put => {
                self.medium.removed.retain(|name, _| name.starts_with(SEGMENT_DIR));
                self.medium.files.insert((*name).into(), File::whole(Arc::new(bytes.to_vec())));
            }
            Action::Write { offset } => {
                let len = self.file(name).map_or(0, |file| file.seen.len() as u64);
                let fits = !full && (offset + bytes.len() as u64).saturating_sub(len) <= self.free_bytes();
                let taken = if fits { bytes } else { &bytes[..bytes.len() / 2] };
                let file = self.medium.files.entry((*name).into()).or_default();
                overlay(Arc::make_mut(&mut file.seen), offset as usize, taken);
                file.unflushed.push((offset as usize, taken.into()));
                self.traffic.writes.push(taken.len());
                if !fits {
                    return Err(no_space);
                }
            }
            Action::Flush if self.fault == Some(Fault::FlushOnce) => {
                let file = self.file(name)?;
                *file = File { seen: file.durable.clone().unwrap_or_default(), unflushed: Vec::new(), ..file.clone() };
                self.fault = None;
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            Action::Flush => {
                let file = self.file(name)?;
                // Linking a new file syncs its folder, and with it the removals there.
                if std::mem::replace(file, File::whole(file.seen.clone())).durable.is_none() {
                    self.medium.removed.retain(|name, _| !name.starts_with(SEGMENT_DIR));
                }
            }
            Action::Remove => self.medium.removed.extend(self.medium.files.remove_entry(*name)),
        }
        Ok(())
    }
}

impl Rack {
    pub fn new(media: Vec<Medium>, capacity_bytes: u64) -> Arc<Self> {
        let disks = media.into_iter().map(|medium| SimDisk { medium, capacity_bytes, ..SimDisk::default() }).collect();
        Arc::new(Self { brake: RwLock::default(), disks: Mutex::new(disks), observers: Mutex::default() })
    }

    pub fn backend(self: &Arc<Self>, index: usize) -> Arc<dyn Backend> {
        Arc::new(Bay { rack: self.clone(), index })
    }

    pub fn disks(&self) -> MutexGuard<'_, Vec<SimDisk>> {
        self.disks.lock()
    }

    pub fn disk(&self, index: usize) -> MappedMutexGuard<'_, SimDisk> {
        MutexGuard::map(self.disks.lock(), |disks| &mut disks[index])
    }

    pub fn media(&self) -> Vec<Medium> {
        self.disks().iter().map(|disk| disk.medium.clone()).collect()
    }

    pub fn set_fault(&self, disks: &[usize], fault: Option<Fault>) {
        disks.iter().for_each(|index| self.disk(*index).fault = fault);
    }

    pub fn cut_power(&self, rng: &mut Rng) {
        self.disks().iter_mut().for_each(|disk| disk.medium = disk.medium.after_power_cut(rng));
    }

    /// Each disk's traffic since the last call.
    pub fn take_traffic(&self) -> Vec<Traffic> {
        self.disks().iter_mut().map(|disk| std::mem::take(&mut disk.traffic)).collect()
    }

    /// Has `observer` shown every change, and all the disks just after it.
    pub fn observe(&self, observer: impl FnMut(&Event, &[SimDisk]) + Send + 'static) {
        self.observers.lock().push(Box::new(observer));
    }
}

impl Bay {
    fn look<T>(&self, look: impl FnOnce(&mut SimDisk) -> io::Result<T>) -> io::Result<T> {
        let mut disk = self.rack.disk(self.index);
        disk.check(false).and_then(|()| look(&mut disk))
    }

    fn change(&self, action: Action, name: &str, bytes: &[u8]) -> io::Result<()> {
        drop(self.rack.brake.read());
        let (event, mut disks) = (Event { disk: self.index, action, name, bytes }, self.rack.disks());
        disks[self.index].apply(&event)?;
        self.rack.observers.lock().iter_mut().for_each(|observer| observer(&event, &disks));
        Ok(())
    }
}

impl Backend for Bay {
    fn claim(&self, _: Claim) -> io::Result<()> {
        self.look(|_| Ok(()))
    }

    fn release(&self) {}

    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        self.look(|disk| disk.file(name).map(|file| file.seen[..limit.min(file.seen.len())].to_vec()))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(Action::Put, name, bytes)
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.look(|disk| {
            let rest = disk.file(name)?.seen.get(offset as usize..).unwrap_or_default();
            let count = rest.len().min(buffer.len());
            buffer[..count].copy_from_slice(&rest[..count]);
            disk.traffic.reads.push(count);
            Ok(count)
        })
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(Action::Write { offset }, name, bytes)
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        self.change(Action::Flush, name, &[])
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.look(|disk| Ok(disk.medium.files.keys().map(ToString::to_string).collect()))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(Action::Remove, name, &[])
    }

    fn space(&self) -> io::Result<Option<Space>> {
        self.look(|disk| {
            Ok(Some(Space { total_bytes: disk.capacity_bytes, free_bytes: disk.free_bytes(), device: None }))
        })
    }
}
