//! The requests that say where the space went, get it back from snapshots, and limit it.

use super::{Listed, PurgeReport, Reply};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::purge::{Left, PurgeMode};
use crate::fs::quota::Quota;
use crate::fs::records::{Family, Provenance, VolumeRecord};
use crate::fs::space::Holding;
use crate::text;

pub(super) fn names_of<'a>(records: impl Iterator<Item = &'a VolumeRecord>) -> Vec<String> {
    records.map(|record| text::to_text(&record.name)).collect()
}

fn explain_purge(error: Error, path: &[u8]) -> Error {
    match error {
        Error::NotFound => Error::Invalid(format!(
            "there is no {} in any snapshot, nor in the live tree. A path starts at the volume's root, without the mount point",
            text::escape(path)
        )),
        Error::NoSpace => Error::Failed(
            "the pool is too full to rewrite the snapshots, so nothing was purged: delete a snapshot or some files first".into(),
        ),
        other => other,
    }
}

impl Pool {
    /// A family's snapshots, or with no family the clones, with what they hold.
    pub(super) fn weigh(&self, family: Option<Family>, job: &Job) -> Result<Reply> {
        job.begin("measure", 0);
        let mut each = self.fs.weigh(family, &|| job.check())?;
        each.sort_by_key(|(record, _)| record.family);
        let listed = |(record, holding): &(VolumeRecord, Holding)| Listed {
            total_bytes: Some(holding.total_bytes),
            unique_bytes: Some(holding.unique_bytes),
            ..Listed::of(record)
        };
        Ok(Reply::Weighed(each.iter().map(listed).collect()))
    }

    pub(super) fn purge(&self, clone: Option<&str>, path: &str, mode: PurgeMode, job: &Job) -> Result<Reply> {
        let family = self.family(clone)?;
        let path = text::from_text(path);
        job.begin("purge", 0);
        let purge = self
            .fs
            .purge(family, &path, mode, &|| job.check())
            .map_err(|error| explain_purge(error, &path))?;
        let place = |Left { volume, path }: &Left| {
            let path = path
                .as_deref()
                .unwrap_or(b"/... (a deleted file that a program had open)");
            text::to_text(&[&self.fs.mount_path(volume), path].concat())
        };
        let is_tied = |record: &VolumeRecord| {
            !record.ties.base_for.is_empty() || matches!(record.ties.provenance, Provenance::Received(_))
        };
        Ok(Reply::Purged(PurgeReport {
            snapshots: names_of(purge.snapshots.iter()),
            freed_bytes: purge.freed_bytes,
            dry_run: mode == PurgeMode::DryRun,
            paths: purge.paths.iter().map(|path| text::to_text(path)).collect(),
            held: names_of(purge.snapshots.iter().filter(|record| record.rules.is_held)),
            left: purge.leftovers.places.iter().map(place).collect(),
            left_count: purge.leftovers.count,
            shared_bytes: purge.shared_bytes,
            partial_snapshots: self
                .fs
                .partials()
                .iter()
                .map(|partial| text::to_text(&partial.name))
                .collect(),
            replicated: self.fs.snapshots(family).iter().any(is_tied),
        }))
    }

    pub(super) fn quota(&self, clone: Option<&str>) -> Result<Reply> {
        let family = self.family(clone)?;
        self.fs.write_back(Some(family));
        let Quota {
            limit_bytes,
            used_bytes,
        } = self.fs.quota(family)?;
        Ok(Reply::Quota {
            limit_bytes,
            used_bytes,
        })
    }
}
