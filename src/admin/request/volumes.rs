//! The requests about snapshots and clones. They name volumes, and an error says which name it is about.

use super::execute::Mounted;
use super::space::names_of;
use super::{Changed, Listed, Reply, Text, Version};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::items::Inode;
use crate::fs::period::Schedule;
use crate::fs::records::{Family, Maker, VolumeId, VolumeRecord};
use crate::text;

/// How far `snapshot delete` goes.
#[derive(Clone, Copy)]
pub(super) enum Deletion {
    Plain,
    /// It also says how much is freed.
    Measured,
    /// It only says how much would be.
    DryRun,
}

impl Deletion {
    #[expect(clippy::fn_params_excessive_bools, reason = "they are the fields of a request")]
    pub fn of(measure: bool, dry_run: bool) -> Self {
        match (measure, dry_run) {
            (_, true) => Self::DryRun,
            (true, false) => Self::Measured,
            (false, false) => Self::Plain,
        }
    }
}

impl Listed {
    pub(super) fn of(record: &VolumeRecord) -> Self {
        Self {
            name: text::to_text(&record.name),
            created: record.created.to_rfc3339(),
            automatic: matches!(record.snapshot, Some(Maker::Schedule(_))),
            replication_base: !record.ties.base_for.is_empty(),
            held: record.rules.is_held,
            total_bytes: None,
            unique_bytes: None,
        }
    }
}

/// Says which snapshot or clone an error is about.
fn about(noun: &str, name: &str) -> impl FnOnce(Error) -> Error {
    let noun = noun.to_owned();
    let name = text::escape_text(name);
    move |error| match error {
        Error::NotFound => Error::Invalid(format!(
            "there is no {noun} named \"{name}\"; `shardfs {noun} list` shows those there are"
        )),
        Error::Exists => Error::Invalid(format!("a {noun} named \"{name}\" already exists")),
        Error::Invalid(_) | Error::NameTooLong => Error::Invalid(format!("bad {noun} name \"{name}\": {error}")),
        other => other,
    }
}

impl Pool {
    fn clone_named(&self, name: &str) -> Result<VolumeRecord> {
        self.fs
            .named(None, &text::from_text(name))
            .map_err(about("clone", name))
    }

    /// The family of a clone, or with no name that of the main tree.
    pub fn family(&self, clone: Option<&str>) -> Result<Family> {
        match clone {
            Some(name) => Ok(self.clone_named(name)?.family),
            None => Ok(Family::MAIN),
        }
    }

    /// A snapshot of the main tree or of a clone, or with no name the live volume.
    pub fn volume_named(&self, clone: Option<&str>, snapshot: Option<&str>) -> Result<VolumeId> {
        let family = self.family(clone)?;
        let Some(name) = snapshot else {
            return self.fs.live_volume(family);
        };
        let found = self.fs.named(Some(family), &text::from_text(name));
        Ok(found.map_err(about("snapshot", name))?.id)
    }

    /// A family's snapshots, or with no family the clones.
    pub(super) fn list(&self, family: Option<Family>) -> Reply {
        let mut records = self.fs.listed(family, VolumeId(0), usize::MAX);
        // A clone that was rolled back has a newer volume, but is no younger.
        records.sort_by_key(|record| record.family);
        Reply::Volumes(records.iter().map(Listed::of).collect())
    }

    /// A path in a family's live volume, from the mount's root.
    fn live_path(&self, family: Family, path: &[u8]) -> Result<Text> {
        let live = self.fs.volume(self.fs.live_volume(family)?)?;
        Ok(text::to_text(&[&self.fs.mount_path(&live), path].concat()))
    }

    pub(super) fn create_snapshot(&self, clone: Option<&str>, name: &str) -> Result<Reply> {
        let family = self.family(clone)?;
        self.fs
            .create_snapshot(family, &text::from_text(name), Maker::Person)
            .map_err(about("snapshot", name))?;
        Ok(Reply::Done)
    }

    pub(super) fn delete_snapshots(
        &self,
        clone: Option<&str>,
        names: &[Text],
        deletion: Deletion,
        job: &Job,
    ) -> Result<Reply> {
        let mut ids = Vec::new();
        for name in names {
            ids.push(self.volume_named(clone, Some(name))?);
        }
        ids.sort_unstable();
        ids.dedup();
        let measure = || {
            job.begin("measure", 0);
            self.fs.freed_by(&ids, &|| job.check())
        };
        let reply = match deletion {
            Deletion::Plain => Reply::Done,
            Deletion::Measured => Reply::Freed {
                freed_bytes: measure()?,
            },
            Deletion::DryRun => {
                let records = self.fs.snapshots(self.family(clone)?);
                let is_held = |record: &&VolumeRecord| record.rules.is_held && ids.contains(&record.id);
                return Ok(Reply::WouldFree {
                    freed_bytes: measure()?,
                    held: names_of(records.iter().filter(is_held)),
                });
            }
        };
        self.fs.delete_volumes(&ids, |_| Ok(()))?;
        Ok(reply)
    }

    pub(super) fn roll_back(&self, clone: Option<&str>, name: &str, mounted: Mounted) -> Result<Reply> {
        let snapshot = self.volume_named(clone, Some(name))?;
        let done = self.fs.roll_back(snapshot, mounted.unwrap_or(&|_| ()))?;
        Ok(Reply::Saved {
            snapshot: text::to_text(&done.saved.name),
        })
    }

    /// The changes from one snapshot to another, or else to the live volume.
    pub(super) fn diff(&self, clone: Option<&str>, from: &str, to: Option<&str>) -> Result<Reply> {
        let family = self.family(clone)?;
        if to.is_none() {
            self.fs.write_back(Some(family));
        }
        let from = self.volume_named(clone, Some(from))?;
        let to = self.volume_named(clone, to)?;
        let mut changes = Vec::new();
        for change in self.fs.diff(from, to)? {
            let old_path = change.from.map(|path| self.live_path(family, &path)).transpose()?;
            changes.push(Changed {
                change: change.kind,
                path: self.live_path(family, &change.path)?,
                from: old_path,
            });
        }
        Ok(Reply::Changes(changes))
    }

    /// Sets how many snapshots are kept for the periods that are given, and leaves the others.
    pub(super) fn amend_schedule(&self, clone: Option<&str>, keep: &[Option<u32>; 4]) -> Result<Reply> {
        let family = self.family(clone)?;
        let old = self.fs.schedule(family)?;
        let schedule = Schedule(std::array::from_fn(|period| keep[period].unwrap_or(old.0[period])));
        if schedule != old {
            let outcome = self.fs.set_schedule(family, schedule);
            // The schedule may have changed even if its commit failed.
            self.schedule_bell.ring();
            outcome?;
        }
        Ok(Reply::Schedule(schedule))
    }

    pub(super) fn history(&self, clone: Option<&str>, path: &str) -> Result<Reply> {
        let family = self.family(clone)?;
        self.fs.write_back(Some(family));
        let version = |(record, inode): (VolumeRecord, Inode)| Version {
            snapshot: record.snapshot.map(|_| text::to_text(&record.name)),
            path: text::to_text(&self.fs.mount_path(&record)) + "/" + path,
            size: inode.size,
            modified: inode.modified.to_rfc3339(),
        };
        let history = self.fs.history(family, &text::from_text(path))?;
        Ok(Reply::Versions(history.into_iter().map(version).collect()))
    }

    pub(super) fn create_clone(&self, clone: Option<&str>, snapshot: &str, name: &str) -> Result<Reply> {
        let origin = self.volume_named(clone, Some(snapshot))?;
        self.fs
            .create_clone(origin, &text::from_text(name))
            .map_err(about("clone", name))?;
        Ok(Reply::Done)
    }

    pub(super) fn delete_clone(&self, name: &str) -> Result<Reply> {
        self.fs.delete_volume(self.clone_named(name)?.id)?;
        Ok(Reply::Done)
    }
}
