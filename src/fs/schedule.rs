//! Automatic snapshots of the main tree. Only a snapshot that the schedule made is ever pruned.

use jiff::Timestamp as Moment;

use super::period::{Period, Schedule};
use super::records::{Family, Maker, VolumeRecord};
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
        let Schedule(keeps) = self.schedule();
        for (period, keep) in Period::ALL.into_iter().zip(keeps) {
            if keep == 0 {
                continue;
            }
            let mut own = self.snapshots(Family::MAIN);
            own.retain(|record| record.snapshot == Some(Maker::Schedule(period)));
            if let Some(taken) = self.snapshot_if_due(period, now, own.last())? {
                own.push(taken);
            }
            let surplus = own.len().saturating_sub(keep as usize);
            for old in own.into_iter().take(surplus) {
                match self.delete_volume(old.id) {
                    Ok(_) => pruned.push(old),
                    Err(Error::Busy(why)) => log::info!("a snapshot is pruned later: {why}"),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(pruned)
    }

    /// Takes the snapshot for the period that holds `now`, unless it exists or would be the same as `newest`.
    fn snapshot_if_due(
        &self,
        period: Period,
        now: Moment,
        newest: Option<&VolumeRecord>,
    ) -> Result<Option<VolumeRecord>> {
        let name = period.name(now);
        if self.named(Some(Family::MAIN), name.as_bytes()).is_ok() {
            return Ok(None);
        }
        // The only change may be one that the kernel still holds.
        self.write_back(Some(Family::MAIN));
        let live_root = self.volume(self.main_volume())?.root;
        let is_unchanged = !self.is_untidy() && newest.is_some_and(|newest| newest.root == live_root);
        if is_unchanged {
            return Ok(None);
        }
        match self.create_snapshot(Family::MAIN, name.as_bytes(), Maker::Schedule(period)) {
            Ok(taken) => Ok(Some(taken)),
            Err(Error::NoSpace) => {
                log::warn!("the pool is too full for the snapshot {name}");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}
