//! Automatic snapshots of the main tree. Only a snapshot that the schedule made is ever pruned.

use jiff::Timestamp as Moment;

use super::catalog::{Family, Maker, VolumeId, VolumeRecord};
use super::period::{Period, Schedule};
use super::{Cost, Fs};
use crate::error::{Error, Result};

impl Fs {
    pub fn schedule(&self) -> Schedule {
        self.state.lock().catalog.schedule
    }

    pub fn set_schedule(&self, schedule: Schedule) -> Result<()> {
        self.rearrange(Cost::Alters, |catalog| {
            catalog.schedule = schedule;
            Ok(())
        })?;
        self.sync_change()
    }

    /// Takes the snapshots that are due, and returns those that it pruned. A period that is switched
    /// off keeps what it has, and a tree that has not changed gets no new one, so idle disks stay asleep.
    pub fn run_schedule(&self, now: Moment) -> Result<Vec<VolumeRecord>> {
        let mut pruned = Vec::new();
        for (period, keep) in Period::ALL
            .into_iter()
            .zip(self.schedule().0)
            .filter(|(_, keep)| *keep > 0)
        {
            let maker = Maker::Schedule(period);
            let mut own = self.listed(Some(Family::MAIN), VolumeId(0), usize::MAX);
            own.retain(|record| record.snapshot == Some(maker));
            let name = period.name(now);
            let is_due = self.named(Some(Family::MAIN), name.as_bytes()).is_err();
            if is_due {
                // The only change may be one that the kernel still holds.
                self.write_back(Some(Family::MAIN));
            }
            let live_root = self.volume(self.main_volume())?.root;
            let unchanged = !self.is_untidy() && own.last().is_some_and(|newest| newest.root == live_root);
            if is_due && !unchanged {
                match self.create_snapshot(Family::MAIN, name.as_bytes(), maker) {
                    Err(Error::NoSpace) => log::warn!("the pool is too full for the snapshot {name}"),
                    made => own.push(made?),
                }
            }
            for old in own.drain(..own.len().saturating_sub(keep as usize)) {
                match self.delete_volume(old.id) {
                    Ok(_) => pruned.push(old),
                    Err(Error::Busy(why)) => log::info!("a snapshot is pruned later: {why}"),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(pruned)
    }
}
