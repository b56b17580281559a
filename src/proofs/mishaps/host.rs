//! A machine with a pool on it. The daemon's threads take turns on this one, each when its bell has rung
//! or its sleep has ended, and also whenever a long job pauses between two steps.

use std::cell::{Cell, RefCell};
use std::ptr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::files::Files;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::upkeep::keeper::{Committer, Duty, Repairer};
use crate::admin::upkeep::watcher::Watcher;
use crate::backend::Claim;
use crate::backend::sim::{Mishap, Trap};
use crate::block::budget::Floor;
use crate::clock::{self, simulated};
use crate::error::Result;
use crate::flow::Flow;
use crate::proofs::rig::{Rig, Setup};

/// How often the threads may wake each other before time moves on.
const TURNS_AT_ONCE: usize = 6;

struct Thread {
    duty: Box<dyn Duty>,
    wakes_at: Option<Instant>,
}

/// Whether any of the threads took a turn.
#[derive(PartialEq, Eq)]
enum Activity {
    Busy,
    Idle,
}

/// What else happens while a long job pauses.
pub type Meanwhile = Box<dyn FnMut(&Host, &Pool)>;

pub struct Host {
    pub rig: RefCell<Rig>,
    pub files: RefCell<Files>,
    /// Disks with damage that the pool cannot know of until it reads them.
    pub rotten: RefCell<Vec<usize>>,
    /// A disk has been put back from a copy of itself.
    pub was_restored: Cell<bool>,
    pub meanwhile: RefCell<Option<Meanwhile>>,
    pool: RefCell<Option<Rc<Pool>>>,
    threads: RefCell<Rc<[RefCell<Thread>]>>,
    pausing: Cell<bool>,
}

/// Lets a request fail, as any may while disks do. The verdicts judge what it has left behind.
pub fn may_fail<T>(outcome: Result<T>) {
    if let Err(error) = outcome {
        log::debug!("failed: {error}");
    }
}

impl Host {
    pub fn new(rig: Rig, files: Files, rotten: Vec<usize>) -> Rc<Self> {
        simulated::start();
        let host = Rc::new(Self {
            rig: rig.into(),
            files: files.into(),
            rotten: rotten.into(),
            was_restored: Cell::new(false),
            meanwhile: RefCell::default(),
            pool: RefCell::default(),
            threads: RefCell::new(Rc::new([])),
            pausing: Cell::new(false),
        });
        let weak = Rc::downgrade(&host);
        simulated::set_others(Some(Rc::new(move || {
            if let Some(host) = weak.upgrade() {
                host.pause();
            }
        })));
        host
    }

    /// A new pool, mounted.
    pub fn mounted(setup: Setup) -> (Rc<Self>, Rc<Pool>) {
        let (rig, pool) = Rig::found(setup);
        let host = Self::new(rig, Files::new(), Vec::new());
        host.adopt(pool);
        host.unmount().unwrap();
        let pool = host.mount().unwrap();
        (host, pool)
    }

    /// Another machine with a copy of the disks, on which the pool is not open.
    pub fn duplicate(&self) -> Rc<Self> {
        Self::new(
            self.rig.borrow().duplicate(),
            self.files.borrow().clone(),
            self.rotten.borrow().clone(),
        )
    }

    pub fn pool(&self) -> Option<Rc<Pool>> {
        self.pool.borrow().clone()
    }

    pub fn is_mounted(&self) -> bool {
        !self.threads.borrow().is_empty()
    }

    /// Whether a user can write while a job pauses. One who finds no room would wait for the job to end.
    pub fn can_write_meanwhile(&self, pool: &Pool) -> bool {
        let has_room = || pool.blocks().admit(Floor::Data, 64 << 10, 64 << 10).is_some();
        self.is_mounted() && !self.files.borrow().is_unsure() && (!pool.blocks().is_under_maintenance() || has_room())
    }

    /// Opens the pool as a command does, with no background work.
    pub fn open(&self) -> Result<Rc<Pool>> {
        let pool = self.rig.borrow().try_open(Claim::Write)?;
        Ok(self.adopt(pool))
    }

    pub fn adopt(&self, pool: Pool) -> Rc<Pool> {
        let pool = Rc::new(pool);
        self.pool.replace(Some(pool.clone()));
        pool
    }

    pub fn mount(&self) -> Result<Rc<Pool>> {
        let pool = self.open()?;
        let duties: [Box<dyn Duty>; 3] = [
            Box::new(Watcher::new(Vec::new())),
            Box::new(Committer::default()),
            Box::new(Repairer::default()),
        ];
        let wakes_at = Some(clock::now());
        let threads = duties.map(|duty| RefCell::new(Thread { duty, wakes_at }));
        self.threads.replace(threads.into());
        Ok(pool)
    }

    /// Ends the process without a word. What it has not flushed stays in the disks' caches.
    pub fn kill(&self) {
        self.threads.replace(Rc::new([]));
        self.files.borrow_mut().interrupt();
        if let Some(anchor) = self.pool.take().and_then(|pool| pool.anchor_bytes()) {
            self.rig.borrow_mut().anchor = Some(anchor);
        }
    }

    pub fn unmount(&self) -> Result<()> {
        let outcome = match self.pool() {
            Some(pool) => pool.close(),
            None => Ok(()),
        };
        self.kill();
        outcome
    }

    pub fn cut_power(&self, rng: &mut Rng) {
        self.kill();
        self.rig.borrow().rack.cut_power(rng);
    }

    pub fn suffer(&self, disk: usize, mishap: Mishap) {
        log::debug!("disk {disk} meets {mishap:?}");
        self.rig.borrow().rack.disk(disk).suffer(mishap);
    }

    pub fn set_trap(&self, trap: Trap) {
        self.rig.borrow().set_trap(trap);
    }

    /// Flips a bit in each of a disk's segment files.
    pub fn rot(&self, disk: usize, rng: &mut Rng) {
        log::debug!("disk {disk} rots");
        let rig = self.rig.borrow();
        let medium = &mut rig.rack.disk(disk).medium;
        for name in medium.segment_names() {
            medium.tamper(&name, |bytes| {
                if let Some(byte) = rng.choice(bytes.iter_mut()) {
                    *byte ^= 1;
                }
            });
        }
        self.rotten.borrow_mut().push(disk);
    }

    pub fn end_passing_faults(&self) {
        let rig = self.rig.borrow();
        rig.take_trap();
        for disk in rig.rack.disks().iter_mut() {
            disk.fault = None;
        }
    }

    pub fn shard(&self, disk: usize) -> String {
        self.rig.borrow().shard(disk)
    }

    /// Carries out a request in the open pool.
    pub fn ask(&self, request: Request) -> Result<()> {
        log::debug!("{request:?}");
        let pool = self.pool().expect("the pool is open");
        pool.execute(
            &request,
            &|_| Flow::GoOn,
            if self.is_mounted() { Some(&|_| ()) } else { None },
        )?;
        Ok(())
    }

    /// Gives a turn to each thread that is awake, and not in the middle of one.
    fn take_turns(&self) -> Activity {
        let Some(pool) = self.pool() else {
            return Activity::Idle;
        };
        let threads = self.threads.borrow().clone();
        let mut activity = Activity::Idle;
        for thread in threads.iter() {
            let Ok(mut thread) = thread.try_borrow_mut() else {
                // This is the thread whose job has paused.
                continue;
            };
            // A thread that would wait for a lock that the paused job holds gets its turn later.
            if pool.blocks().is_under_maintenance() && ptr::eq(thread.duty.bell(&pool), pool.set().work_bell()) {
                continue;
            }
            if thread.duty.bell(&pool).hear() || thread.wakes_at.is_some_and(|at| at <= clock::now()) {
                thread.wakes_at = thread.duty.round(&pool).map(|rest| clock::now() + rest);
                activity = Activity::Busy;
            }
        }
        activity
    }

    fn pause(&self) {
        let Some(pool) = self.pool() else { return };
        if self.pausing.get() {
            return;
        }
        self.pausing.set(true);
        if let Some(meanwhile) = self.meanwhile.borrow_mut().as_mut() {
            meanwhile(self, &pool);
        }
        self.take_turns();
        self.pausing.set(false);
    }

    /// Gives the threads turns until none is awake, but at most `limit` each.
    fn take_turns_until_idle(&self, limit: usize) -> Activity {
        for _ in 0..limit {
            if self.take_turns() == Activity::Idle {
                return Activity::Idle;
            }
        }
        Activity::Busy
    }

    /// Whether the threads stop waking each other if no time passes but that of their own requests.
    pub fn comes_to_rest(&self) -> bool {
        self.take_turns_until_idle(4 * TURNS_AT_ONCE) == Activity::Idle
    }

    /// Lets the daemon work until `is_done`, and returns whether that took no longer than `limit`.
    pub fn wait_until(&self, limit: Duration, is_done: impl Fn() -> bool) -> bool {
        let end = clock::now() + limit;
        let mut tick = Duration::from_secs(1);
        loop {
            self.wait(Duration::ZERO);
            if is_done() || clock::now() >= end {
                return is_done();
            }
            simulated::advance(tick.min(end - clock::now()));
            tick = (tick * 2).min(limit / 12);
        }
    }

    /// Lets the daemon work for at least `time`. Its threads wake ever later, so that an hour is soon over.
    pub fn wait(&self, time: Duration) {
        let end = clock::now() + time;
        let mut tick = Duration::from_secs(1).min(time);
        loop {
            self.take_turns_until_idle(TURNS_AT_ONCE);
            if clock::now() >= end {
                return;
            }
            simulated::advance(tick);
            tick *= 3;
        }
    }
}
