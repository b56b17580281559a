//! Simulated disks that fail on request, and forget what was not flushed when the power is cut.
//! They promise what `Backend` promises and no more, so whatever survives here is the pool's own doing.

mod disk;
mod medium;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard, RwLock};

pub use self::disk::{Fault, Mishap, SimDisk, Traffic};
pub use self::medium::Medium;
use super::{Backend, Claim, Space};
use crate::clock;

/// The simulated time that each request takes.
pub const REQUEST_TIME: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Put,
    Write { offset: u64 },
    Flush,
    Hollow { start: u64, end: u64 },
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

/// A mishap that waits for a request.
#[derive(Clone, Copy, Debug)]
pub enum Trap {
    /// It befalls the disk that gets the next request but `after`.
    Set {
        after: u64,
        mishap: Mishap,
    },
    /// At that request every disk stops answering, as it does before the power is cut.
    Blackout {
        after: u64,
    },
    Sprung,
}

/// Disks on one power supply.
pub struct Rack {
    /// Changes wait for as long as this is locked for writing. Reads go on.
    pub brake: RwLock<()>,
    /// Reads of segment files wait for as long as this is locked for writing.
    pub read_brake: RwLock<()>,
    /// The reads that have come as far as that brake.
    pub reads_begun: AtomicUsize,
    pub trap: Mutex<Option<Trap>>,
    disks: Mutex<Vec<SimDisk>>,
    observers: Mutex<Vec<Observer>>,
}

struct Bay {
    rack: Arc<Rack>,
    index: usize,
    released: AtomicBool,
}

impl Rack {
    pub fn new(media: Vec<Medium>, capacity_bytes: u64) -> Arc<Self> {
        let disks = media
            .into_iter()
            .map(|medium| SimDisk::new(medium, capacity_bytes))
            .collect();
        Arc::new(Self {
            brake: RwLock::default(),
            read_brake: RwLock::default(),
            reads_begun: AtomicUsize::new(0),
            trap: Mutex::default(),
            disks: Mutex::new(disks),
            observers: Mutex::default(),
        })
    }

    pub fn backend(self: &Arc<Self>, index: usize) -> Arc<dyn Backend> {
        Arc::new(Bay {
            rack: self.clone(),
            index,
            released: false.into(),
        })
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
        for index in disks {
            self.disk(*index).fault = fault;
        }
    }

    pub fn cut_power(&self, rng: &mut Rng) {
        for disk in self.disks().iter_mut() {
            disk.load(disk.medium.after_power_cut(rng));
        }
    }

    /// Each disk's traffic since the last call.
    pub fn take_traffic(&self) -> Vec<Traffic> {
        let mut traffic = Vec::new();
        for disk in self.disks().iter_mut() {
            traffic.push(std::mem::take(&mut disk.traffic));
        }
        traffic
    }

    /// Has `observer` shown every change, and all the disks just after it.
    pub fn observe(&self, observer: impl FnMut(&Event, &[SimDisk]) + Send + 'static) {
        self.observers.lock().push(Box::new(observer));
    }
}

impl Bay {
    /// Lets a request's time pass, and springs the trap if this is the request that it waits for.
    fn arrive(&self, disks: &mut [SimDisk]) {
        clock::simulated::advance(REQUEST_TIME);
        disks[self.index].requests += 1;
        let mut trap = self.rack.trap.lock();
        match &mut *trap {
            Some(Trap::Set { after: 0, mishap }) => {
                log::debug!("disk {} meets {mishap:?}", self.index);
                disks[self.index].suffer(*mishap);
                *trap = Some(Trap::Sprung);
            }
            Some(Trap::Blackout { after: 0 }) => {
                log::debug!("the power fails");
                for disk in disks {
                    disk.suffer(Mishap::Lasting(Fault::Gone));
                }
                *trap = Some(Trap::Sprung);
            }
            Some(Trap::Set { after, .. } | Trap::Blackout { after }) => *after -= 1,
            Some(Trap::Sprung) | None => {}
        }
    }

    fn look<T>(&self, what: &str, look: impl FnOnce(&mut SimDisk) -> io::Result<T>) -> io::Result<T> {
        let mut disks = self.rack.disks();
        self.arrive(&mut disks);
        let disk = &mut disks[self.index];
        let outcome = match disk.check_answers() {
            Ok(()) => look(disk),
            Err(error) => Err(error),
        };
        log::trace!("disk {}: look at {what}: {:?}", self.index, outcome.as_ref().err());
        outcome
    }

    fn change(&self, action: Action, name: &str, bytes: &[u8]) -> io::Result<()> {
        if self.released.load(SeqCst) {
            return Err(io::Error::other("it has been let go of"));
        }
        drop(self.rack.brake.read());
        let event = Event {
            disk: self.index,
            action,
            name,
            bytes,
        };
        let mut disks = self.rack.disks();
        self.arrive(&mut disks);
        let outcome = disks[self.index].take(&event);
        log::trace!("disk {}: {action:?} of {name}: {outcome:?}", self.index);
        outcome?;
        for observer in self.rack.observers.lock().iter_mut() {
            observer(&event, &disks);
        }
        Ok(())
    }
}

impl Backend for Bay {
    fn claim(&self, _: Claim) -> io::Result<()> {
        self.look("the lock", |disk| {
            disk.reopen();
            self.released.store(false, SeqCst);
            Ok(())
        })
    }

    fn release(&self) {
        self.released.store(true, SeqCst);
    }

    fn get(&self, name: &str, limit: usize) -> io::Result<Vec<u8>> {
        self.look(name, |disk| {
            disk.contents(name)
                .map(|bytes| bytes[..limit.min(bytes.len())].to_vec())
        })
    }

    fn put(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.change(Action::Put, name, bytes)
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.rack.reads_begun.fetch_add(1, SeqCst);
        drop(self.rack.read_brake.read());
        self.look(name, |disk| disk.read(name, offset as usize, buffer))
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(Action::Write { offset }, name, bytes)
    }

    fn flush(&self, name: &str) -> io::Result<()> {
        self.change(Action::Flush, name, &[])
    }

    fn list(&self) -> io::Result<Vec<String>> {
        self.look("the listing", |disk| {
            Ok(disk.medium.files.keys().map(ToString::to_string).collect())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change(Action::Remove, name, &[])
    }

    fn space(&self) -> io::Result<Option<Space>> {
        self.look("the space", |disk| {
            // A filesystem answers this from memory.
            disk.requests -= 1;
            let SimDisk {
                capacity_bytes: total_bytes,
                reserved_bytes,
                ..
            } = *disk;
            Ok(Some(Space {
                total_bytes,
                free_bytes: disk.free_bytes(),
                reserved_bytes,
                ..Space::default()
            }))
        })
    }

    fn check_presence(&self) -> io::Result<()> {
        match self.rack.disk(self.index).current_fault() {
            Some(Fault::Gone) => Err(io::ErrorKind::NotConnected.into()),
            _ => Ok(()),
        }
    }

    fn hollow(&self, name: &str, Range { start, end }: Range<u64>) -> io::Result<()> {
        self.change(Action::Hollow { start, end }, name, &[])
    }

    fn reserve(&self, bytes: u64) {
        let mut disk = self.rack.disk(self.index);
        if bytes <= disk.free_bytes() + disk.reserved_bytes {
            disk.reserved_bytes = bytes;
        }
    }

    fn evict(&self, name: &str) {
        self.rack.disk(self.index).evict(name);
    }
}
