//! The faults that a storm brings on its disks. Any number of them pass by themselves.
//! At most m disks are harmed for good, each at a moment when the others hold everything.

use std::time::Duration;

use fastrand::Rng;

use super::host::{Host, may_fail};
use crate::admin::pool::Pool;
use crate::backend::sim::{Fault, Medium, Mishap, Trap};
use crate::clock::simulated;
use crate::coding::codec::Geometry;
use crate::error::Result;
use crate::shards::head::HEAD_FILE;

/// What the disks are put through.
pub struct Weather {
    rng: Rng,
    /// How many more disks may be harmed for good.
    harms_left: usize,
    /// Half of the pool can be written alone.
    pub can_fork: bool,
    /// A copy of a disk, from which it may be put back.
    backup: Option<(usize, Medium)>,
}

impl Weather {
    pub fn new(geometry: Geometry, rng: Rng) -> Self {
        Self {
            rng,
            harms_left: geometry.m(),
            can_fork: geometry.k() <= geometry.m(),
            backup: None,
        }
    }

    fn pick_disk(&mut self, host: &Host) -> usize {
        self.rng.choice(host.rig.borrow().used_disks()).unwrap()
    }

    fn passing_mishap(&mut self) -> Mishap {
        let faults = [
            Fault::Gone,
            Fault::Io,
            Fault::Unreadable,
            Fault::UnreadableHead,
            Fault::Hung,
            Fault::Full,
            Fault::ReadOnly,
        ];
        let time = Duration::from_millis(self.rng.choice([20, 300, 3000, 30_000, 400_000]).unwrap());
        match self.rng.u8(..8) {
            0 => Mishap::Lasting(Fault::IoOnce),
            1 => Mishap::Forgets,
            2 => Mishap::DropsOut(time),
            _ => Mishap::Passing(self.rng.choice(faults).unwrap(), time),
        }
    }

    /// A fault that passes, at some request to come.
    pub fn set_trap(&mut self, host: &Host) {
        let mishap = self.passing_mishap();
        let reach = self.rng.choice([8, 30, 120]).unwrap();
        let after = self.rng.u64(..reach);
        host.set_trap(Trap::Set { after, mishap });
    }

    /// A fault that passes, on one disk or now and then on several.
    pub fn start_passing_fault(&mut self, host: &Host) {
        let mishap = self.passing_mishap();
        for _ in 0..self.rng.choice([1, 1, 1, 1, 2, 6]).unwrap() {
            host.suffer(self.pick_disk(host), mishap);
        }
    }

    /// Takes a copy of some disk, unless that has rotted.
    pub fn back_up(&mut self, host: &Host) {
        let disk = self.pick_disk(host);
        if !host.rotten.borrow().contains(&disk) {
            self.backup = Some((disk, host.rig.borrow().rack.disk(disk).medium.durable()));
        }
    }

    /// Half of the time it is the disk of which there is a copy.
    fn pick_disk_to_harm(&mut self, host: &Host) -> usize {
        if let Some((disk, _)) = self.backup
            && self.rng.bool()
        {
            return disk;
        }
        self.pick_disk(host)
    }

    /// Harms a disk for good. Nothing could outlive the loss of a disk that holds the last copy, so none such is.
    pub fn harm(&mut self, host: &Host) {
        let disk = self.pick_disk_to_harm(host);
        if let Some(pool) = host.pool() {
            if host.files.borrow().is_unsure() {
                return;
            }
            if let Err(error) = settle(host, &pool) {
                log::debug!("disk {disk} is spared: {error}");
                return;
            }
        }
        let lost = [host.rotten.borrow().as_slice(), &[disk]].concat();
        if self.harms_left == 0 || host.survives_without(&lost).is_err() {
            return;
        }
        self.harms_left -= 1;
        self.inflict_harm(host, disk, &lost);
    }

    /// Puts `disk` back from its copy, rots it or kills it. `lost` is that disk and those that are rotten already.
    fn inflict_harm(&mut self, host: &Host, disk: usize, lost: &[usize]) {
        let rig = host.rig.borrow();
        let is_closed = host.pool().is_none();
        let is_dead = rig.rack.disk(disk).dead;
        let has_head = rig.rack.disk(disk).medium.bytes(HEAD_FILE).is_some();
        if is_closed
            && !is_dead
            && let Some((_, medium)) = self.backup.take_if(|(copied, _)| *copied == disk)
        {
            log::debug!("disk {disk} is put back from its copy");
            rig.rack.disk(disk).load(medium);
            host.was_restored.set(true);
        } else if is_closed && !self.can_fork && has_head && self.rng.bool() {
            log::debug!("the head of disk {disk} rots");
            rig.rack.disk(disk).medium.tamper(HEAD_FILE, |bytes| bytes[40] ^= 1);
        } else if self.rng.u8(..3) == 0 {
            // Its head outlives the rot. If that names a commit of which it has the last copy, a person must step in.
            match host.opens_without_files_of(lost) {
                Ok(()) => host.rot(disk, &mut self.rng),
                Err(error) => log::debug!("disk {disk} is spared: {error}"),
            }
        } else {
            host.suffer(disk, Mishap::Dies);
        }
    }

    /// What happens while a long job pauses.
    pub fn meanwhile(&mut self, host: &Host, pool: &Pool) {
        match self.rng.u8(..16) {
            0 => self.start_passing_fault(host),
            1 | 10 => self.set_trap(host),
            2 | 11 => self.harm(host),
            3 | 4 if host.can_write_meanwhile(pool) => may_fail(host.files.borrow_mut().store(pool, 2000)),
            5 => host.check_status(),
            6..10 => simulated::advance(Duration::from_secs(1)),
            _ => {}
        }
    }
}

/// Commits all that the user has written, and has a head name that commit.
fn settle(host: &Host, pool: &Pool) -> Result<()> {
    let mut files = host.files.borrow_mut();
    files.sync(pool)?;
    pool.tidy()
}
