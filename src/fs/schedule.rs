//! Automatic snapshots of the main tree. Only a snapshot that the schedule made is ever pruned.

use jiff::Timestamp as Moment;
use serde::{Deserialize, Serialize};

use super::catalog::{Family, Maker, VolumeId, VolumeRecord};
use super::{Cost, Fs};
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
    Monthly,
}

/// How many snapshots to keep of each period, in the order of `Period::ALL`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule(pub [u32; 4]);

impl Period {
    pub const ALL: [Self; 4] = [Self::Hourly, Self::Daily, Self::Weekly, Self::Monthly];

    /// The name of the snapshot for the period that holds `now`, in UTC.
    fn name(self, now: Moment) -> String {
        let pattern = match self {
            Self::Hourly => "auto-hourly-%Y-%m-%dT%H",
            Self::Daily => "auto-daily-%Y-%m-%d",
            Self::Weekly => "auto-weekly-%G-W%V",
            Self::Monthly => "auto-monthly-%Y-%m",
        };
        now.strftime(pattern).to_string()
    }
}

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
        for (period, keep) in Period::ALL.into_iter().zip(self.schedule().0).filter(|(_, keep)| *keep > 0) {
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
