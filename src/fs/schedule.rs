//! Automatic snapshots of the main tree and of clones. Only a snapshot that a schedule made, here or in another pool,
//! is ever pruned.

use jiff::Timestamp as Moment;

use super::Fs;
use super::period::{Period, Schedule};
use super::records::{Family, Maker, Provenance, VolumeRecord};
use crate::error::{Error, Result};

/// A period of one family that is switched on.
struct Series {
    family: Family,
    /// `None` for the main tree.
    clone: Option<Vec<u8>>,
    period: Period,
    keep: u32,
}

impl Fs {
    pub fn schedule(&self, family: Family) -> Result<Schedule> {
        if family == Family::MAIN {
            return Ok(self.state.lock().catalog.schedule);
        }
        Ok(self.volume(self.live_volume(family)?)?.rules.schedule)
    }

    fn all_series(&self) -> Vec<Series> {
        let catalog = &self.state.lock().catalog;
        let mut all = Vec::new();
        for live in catalog.records().filter(|record| record.is_live()) {
            let (Schedule(keeps), clone) = if live.is_main() {
                (catalog.schedule, None)
            } else {
                (live.rules.schedule, Some(live.name.clone()))
            };
            for (period, keep) in Period::ALL.into_iter().zip(keeps) {
                if keep > 0 {
                    all.push(Series {
                        family: live.family,
                        clone: clone.clone(),
                        period,
                        keep,
                    });
                }
            }
        }
        all
    }

    pub fn has_schedules(&self) -> bool {
        !self.all_series().is_empty()
    }

    /// Takes the snapshots that are due, and returns those that it pruned. A period that is switched
    /// off keeps what it has, and a tree that has not changed gets no new one, so idle disks stay asleep.
    pub fn run_schedule(&self, now: Moment) -> Result<Vec<VolumeRecord>> {
        self.prune_after(|series| self.snapshot_if_due(series, now))
    }

    /// Deletes the automatic snapshots that are too many, and takes none.
    pub fn prune(&self) -> Result<()> {
        self.prune_after(|_| Ok(()))?;
        Ok(())
    }

    /// Prunes each series for which `first` succeeds. A failure in one holds up no other.
    fn prune_after(&self, first: impl Fn(&Series) -> Result<()>) -> Result<Vec<VolumeRecord>> {
        let mut pruned = Vec::new();
        let mut failure = None;
        for series in self.all_series() {
            match first(&series).and_then(|()| self.prune_series(&series)) {
                Ok(more) => pruned.extend(more),
                // The clone has been deleted meanwhile.
                Err(Error::Stale) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(pruned), Err)
    }

    fn prune_series(&self, series: &Series) -> Result<Vec<VolumeRecord>> {
        let mut own = self.snapshots(series.family);
        own.retain(|record| record.snapshot == Some(Maker::Schedule(series.period)));
        let surplus = own.len().saturating_sub(series.keep as usize);
        let check = |record: &VolumeRecord| self.check_not_needed(record, series.clone.as_deref());
        let mut pruned = Vec::new();
        for old in own.into_iter().take(surplus) {
            // The first check spares an idle pool a commit, and the second is made under the lock.
            match check(&old).and_then(|()| self.delete_volumes(&[old.id], check)) {
                Ok(()) => pruned.push(old),
                Err(Error::Busy(why)) => log::info!("a snapshot is pruned later: {why}"),
                // Somebody else has deleted it meanwhile.
                Err(Error::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(pruned)
    }

    /// Whether the live tree is the same as the series' newest snapshot, or as one that has been received.
    fn is_saved_for(&self, series: &Series) -> Result<bool> {
        let catalog = &self.state.lock().catalog;
        let live = catalog.volume(catalog.live(series.family)?)?;
        let snapshots = || catalog.snapshots(series.family);
        let newest = snapshots()
            .filter(|record| record.snapshot == Some(Maker::Schedule(series.period)))
            .last();
        let received = snapshots().filter(|record| matches!(record.ties.provenance, Provenance::Received(_)));
        Ok(!live.tree.is_dirty() && received.chain(newest).any(|record| record.is_twin_of(live.record.root)))
    }

    /// Takes the snapshot for the period that holds `now`, unless it exists or would add nothing.
    fn snapshot_if_due(&self, series: &Series, now: Moment) -> Result<()> {
        let name = series.period.name(now);
        if self.named(Some(series.family), name.as_bytes()).is_ok() {
            return Ok(());
        }
        // The only change may be one that the kernel still holds.
        self.write_back(Some(series.family));
        if self.is_saved_for(series)? {
            return Ok(());
        }
        if self.purging.is_locked() {
            // The purge would have to begin again, and the snapshot is tried again within a minute.
            return Err(Error::Busy("a purge is under way".into()));
        }
        match self.create_snapshot(series.family, name.as_bytes(), Maker::Schedule(series.period)) {
            Ok(_) => Ok(()),
            Err(Error::NoSpace) => {
                log::warn!("the pool is too full for the snapshot {name}");
                Ok(())
            }
            Err(error) => Err(error),
        }
    }
}
