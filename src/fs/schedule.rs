//! Automatic snapshots of the main tree. Only a snapshot that a schedule made, here or in another pool, is ever pruned.

use jiff::Timestamp as Moment;

use super::period::{Period, Schedule};
use super::records::{Family, Maker, Provenance, VolumeRecord};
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
        let Schedule(keeps) = self.schedule();
        let mut pruned = Vec::new();
        for (period, keep) in Period::ALL.into_iter().zip(keeps) {
            if keep > 0 {
                self.snapshot_if_due(period, now)?;
                pruned.extend(self.prune_period(period, keep)?);
            }
        }
        Ok(pruned)
    }

    /// Deletes the automatic snapshots that are too many, and takes none.
    pub fn prune(&self) -> Result<()> {
        let Schedule(keeps) = self.schedule();
        for (period, keep) in Period::ALL.into_iter().zip(keeps) {
            if keep > 0 {
                self.prune_period(period, keep)?;
            }
        }
        Ok(())
    }

    fn automatic(&self, period: Period) -> Vec<VolumeRecord> {
        let mut own = self.snapshots(Family::MAIN);
        own.retain(|record| record.snapshot == Some(Maker::Schedule(period)));
        own
    }

    fn prune_period(&self, period: Period, keep: u32) -> Result<Vec<VolumeRecord>> {
        let own = self.automatic(period);
        let surplus = own.len().saturating_sub(keep as usize);
        let mut pruned = Vec::new();
        for old in own.into_iter().take(surplus) {
            // The first check spares an idle pool a commit, and the second is made under the lock.
            let deleted = self
                .check_not_needed(&old)
                .and_then(|()| self.delete_volume_if(old.id, |record| self.check_not_needed(record)));
            match deleted {
                Ok(_) => pruned.push(old),
                Err(Error::Busy(why)) => log::info!("a snapshot is pruned later: {why}"),
                // Somebody else has deleted it meanwhile.
                Err(Error::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(pruned)
    }

    /// Whether the main tree is the same as the period's newest snapshot, or as one that has been received.
    fn is_saved_for(&self, period: Period) -> Result<bool> {
        let catalog = &self.state.lock().catalog;
        let live = catalog.volume(catalog.live(Family::MAIN)?)?;
        let snapshots = || catalog.snapshots(Family::MAIN);
        let newest = snapshots()
            .filter(|record| record.snapshot == Some(Maker::Schedule(period)))
            .last();
        let received = snapshots().filter(|record| matches!(record.ties.provenance, Provenance::Received(_)));
        Ok(!live.tree.is_dirty() && received.chain(newest).any(|record| record.root == live.record.root))
    }

    /// Takes the snapshot for the period that holds `now`, unless it exists or would add nothing.
    fn snapshot_if_due(&self, period: Period, now: Moment) -> Result<()> {
        let name = period.name(now);
        if self.named(Some(Family::MAIN), name.as_bytes()).is_ok() {
            return Ok(());
        }
        // The only change may be one that the kernel still holds.
        self.write_back(Some(Family::MAIN));
        if self.is_saved_for(period)? {
            return Ok(());
        }
        match self.create_snapshot(Family::MAIN, name.as_bytes(), Maker::Schedule(period)) {
            Ok(_) => Ok(()),
            Err(Error::NoSpace) => {
                log::warn!("the pool is too full for the snapshot {name}");
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
