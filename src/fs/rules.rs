//! Sets what the owner lays down for a volume: a hold, a quota, or a clone's schedule. Release 1.0 would not keep to
//! any of these, so the first of them gives the pool a feature. Each change is durable when it returns.

use super::period::Schedule;
use super::records::{Family, Rules, VolumeId, VolumeRecord};
use super::{Cost, Fs};
use crate::error::{Error, Result};
use crate::shards::label::Feature;
use crate::text;

impl VolumeRecord {
    pub(super) fn check_not_held(&self) -> Result<()> {
        if self.rules.is_held {
            return Err(Error::Busy(format!(
                "the snapshot \"{}\" is held; `shardfs snapshot release` ends that",
                text::escape(&self.name)
            )));
        }
        Ok(())
    }
}

impl Fs {
    fn amend_rules(&self, volume: VolumeId, amend: impl Fn(&mut Rules)) -> Result<()> {
        let mut rules = self.volume(volume)?.rules;
        amend(&mut rules);
        if rules != Rules::default() {
            self.allow(Feature::Rules, Cost::Frees)?;
        }
        // A record hardly grows, and a full pool must be able to release a snapshot, or to prune more of them.
        self.rearrange(Cost::Frees, |catalog| {
            catalog.revise(&self.nodes, volume, |record| amend(&mut record.rules))
        })?;
        self.sync_change()
    }

    pub fn hold(&self, snapshot: VolumeId) -> Result<()> {
        self.amend_rules(snapshot, |rules| rules.is_held = true)
    }

    pub fn release(&self, snapshot: VolumeId) -> Result<()> {
        self.amend_rules(snapshot, |rules| rules.is_held = false)
    }

    pub fn set_quota(&self, family: Family, limit_bytes: Option<u64>) -> Result<()> {
        let live = self.live_volume(family)?;
        if limit_bytes.is_some() {
            // No write need then wait for the count.
            self.data_bytes(live)?;
        }
        self.amend_rules(live, |rules| rules.quota_bytes = limit_bytes)
    }

    pub fn set_schedule(&self, family: Family, schedule: Schedule) -> Result<()> {
        if family != Family::MAIN {
            return self.amend_rules(self.live_volume(family)?, |rules| rules.schedule = schedule);
        }
        self.rearrange(Cost::Alters, |catalog| {
            catalog.schedule = schedule;
            Ok(())
        })?;
        self.sync_change()
    }
}
