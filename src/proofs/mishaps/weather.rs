//! The faults that a storm brings on its disks. Any number of them pass by themselves.
//! At most m disks are harmed for good, each at a moment when the others hold everything.

use std::time::Duration;

use fastrand::Rng;

use super::host::{Host, may_fail};
use crate::admin::pool::Pool;
use crate::backend::sim::{Fault, Medium, Mishap, Trap};
use crate::clock::simulated;
use crate::shards::head::HEAD_FILE;

/// What the disks are put through.
pub struct Weather {
    pub rng: Rng,
    /// How many more disks may be harmed for good.
    pub harms_left: usize,
    /// Half of the pool can be written alone.
    pub can_fork: bool,
    /// A copy of a disk, from which it may be put back.
    pub backup: Option<(usize, Medium)>,
}

impl Weather {
    pub fn pick_disk(&mut self, host: &Host) -> usize {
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
        let (mishap, reach) = (self.passing_mishap(), self.rng.choice([8, 30, 120]).unwrap());
        host.rig.borrow().rack.trap.lock().replace(Trap::Set {
            after: self.rng.u64(..reach),
            mishap,
        });
    }

    /// A fault that passes, on one disk or now and then on several.
    pub fn gust(&mut self, host: &Host) {
        let mishap = self.passing_mishap();
        for _ in 0..self.rng.choice([1, 1, 1, 1, 2, 6]).unwrap() {
            host.suffer(self.pick_disk(host), mishap);
        }
    }

    /// Harms a disk for good. Nothing could outlive the loss of a disk that holds the last copy, so none such is.
    pub fn harm(&mut self, host: &Host) {
        let disk = self.backup.as_ref().map(|(disk, _)| *disk).filter(|_| self.rng.bool());
        let disk = disk.unwrap_or_else(|| self.pick_disk(host));
        let settled = host.pool().is_none_or(|pool| {
            let mut files = host.files.borrow_mut();
            !files.is_unsure() && files.sync(&pool).and_then(|()| pool.tidy()).is_ok()
        });
        let lost = [host.rotten.borrow().as_slice(), &[disk]].concat();
        if self.harms_left == 0 || !settled || host.survives_without(&lost).is_err() {
            return;
        }
        self.harms_left -= 1;
        let rig = host.rig.borrow();
        let can_be_restored = host.pool().is_none() && !rig.rack.disk(disk).dead;
        if let Some((_, medium)) = self.backup.take_if(|(own, _)| *own == disk && can_be_restored) {
            log::debug!("disk {disk} is put back from its copy");
            rig.rack.disk(disk).load(medium);
            host.was_restored.set(true);
        } else if host.pool().is_none()
            && !self.can_fork
            && rig.rack.disk(disk).medium.bytes(HEAD_FILE).is_some()
            && self.rng.bool()
        {
            log::debug!("the head of disk {disk} rots");
            rig.rack.disk(disk).medium.tamper(HEAD_FILE, |bytes| bytes[40] ^= 1);
        } else if self.rng.u8(..3) == 0 {
            // Its head outlives the rot. If that names a commit of which it has the last copy, a person must step in.
            match host.opens_without_files_of(&lost) {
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
            0 => self.gust(host),
            1 | 10 => self.set_trap(host),
            2 | 11 => self.harm(host),
            3 | 4 if host.can_write_meanwhile(pool) => may_fail(host.files.borrow_mut().store(pool, 2000)),
            5 => host.check_status(),
            6..10 => simulated::advance(Duration::from_secs(1)),
            _ => {}
        }
    }
}
