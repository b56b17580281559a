//! Carries out a request on an open pool. The daemon and a command that has opened the pool itself both
//! come through here, so a request does the same whether or not the pool is mounted.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Changed, Listed, Reply, Request, Text, Version, location};
use crate::admin::job::{Job, Listener, Progress};
use crate::admin::pool::Pool;
use crate::admin::reshape::AddAs;
use crate::admin::scrub::Depth;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::block::upkeep::plan::Policy;
use crate::error::{Error, Result};
use crate::fs::catalog::{Family, Maker, VolumeId, VolumeRecord};
use crate::fs::period::Schedule;
use crate::fs::snapshots::RolledBack;
use crate::ids::SegmentNo;
use crate::shards::evidence::Consent;
use crate::shards::probe::{Records, Urge};
use crate::text;

/// Says which snapshot or clone an error is about.
fn about(noun: &str, name: &str) -> impl FnOnce(Error) -> Error {
    let (noun, name) = (noun.to_owned(), text::escape(&text::from_text(name)));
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
    fn joining(&self, text: &str) -> Result<Location> {
        let recorded: Vec<_> = self
            .set
            .places()
            .iter()
            .map(|place| place.disk.location.clone())
            .collect();
        location(text)?.as_joining(&recorded)
    }

    fn clone_named(&self, name: &str) -> Result<VolumeRecord> {
        self.fs
            .named(None, &text::from_text(name))
            .map_err(about("clone", name))
    }

    pub fn family(&self, clone: Option<&str>) -> Result<Family> {
        clone.map_or(Ok(Family::MAIN), |name| Ok(self.clone_named(name)?.family))
    }

    /// A snapshot of the main tree or of a clone, or with no name the live volume.
    pub fn volume_named(&self, clone: Option<&str>, snapshot: Option<&str>) -> Result<VolumeId> {
        let family = self.family(clone)?;
        let named = |name| {
            Ok(self
                .fs
                .named(Some(family), &text::from_text(name))
                .map_err(about("snapshot", name))?
                .id)
        };
        snapshot.map_or_else(|| self.fs.live_volume(family), named)
    }

    fn list(&self, family: Option<Family>) -> Reply {
        let listed = |record: VolumeRecord| Listed {
            name: text::to_text(&record.name),
            created: record.created.to_rfc3339(),
            automatic: matches!(record.snapshot, Some(Maker::Schedule(_))),
        };
        let mut records = self.fs.listed(family, VolumeId(0), usize::MAX);
        // A clone that was rolled back has a newer volume, but is no younger.
        records.sort_by_key(|record| record.family);
        Reply::Volumes(records.into_iter().map(listed).collect())
    }

    /// A path in a family's live volume, from the mount's root.
    fn live_path(&self, family: Family, path: &[u8]) -> Result<Text> {
        Ok(text::to_text(
            &[
                &self.fs.mount_path(&self.fs.volume(self.fs.live_volume(family)?)?),
                path,
            ]
            .concat(),
        ))
    }

    fn collect(&self, job: &Job) -> Result<u64> {
        let (blocks, set) = (&self.blocks, &self.set);
        let on_shards = || {
            blocks
                .segments()
                .iter()
                .map(|(segment, bytes)| bytes * segment.geometry.k() as u64)
                .sum::<u64>()
        };
        let plan = self.fs.plan_collection(Policy::THOROUGH)?;
        if blocks.totals().doubtful {
            return Err(Error::Failed(
                "the refcounts are in doubt, so nothing is freed: unmount, and run `shardfs fsck --repair`".into(),
            ));
        }
        let before = on_shards();
        job.begin("compact", plan.iter().map(|group| group.live_bytes).sum());
        self.blocks.compact(&plan, &|bytes| job.step(bytes), &self.fs)?;
        // Background work may have changed the table under the plan.
        self.blocks
            .compact(&blocks.plan(Policy::THOROUGH), &|bytes| job.step(bytes), &self.fs)?;
        self.blocks.sweep(&self.fs)?;
        blocks.merge_objects(SegmentNo(0), || set.check_writable().is_ok());
        self.tidy().map(|()| before.saturating_sub(on_shards()))
    }

    /// Carries out a request. `mounted` hears of a rollback, which the kernel must be told of.
    pub fn execute(
        &self,
        request: &Request,
        listener: Listener,
        mounted: Option<&dyn Fn(&RolledBack)>,
    ) -> Result<Reply> {
        let leaving = request
            .leaving()
            .and_then(|shard| self.set.member_at(&location(shard).ok()?));
        let was_called_off = AtomicBool::new(false);
        let go_on = |progress: &Progress| {
            let is_called_off = leaving
                .as_ref()
                .is_some_and(|(member, _)| self.called_off.lock().contains(&member.slot));
            was_called_off.fetch_or(is_called_off, SeqCst);
            !is_called_off && listener(progress)
        };
        let reply = match self.run_job(&go_on, request.rate(), |job| self.dispatch(request, job, mounted)) {
            Err(Error::Interrupted) if was_called_off.load(SeqCst) => {
                Err(Error::Failed("`shardfs shard cancel` has stopped it".into()))
            }
            reply => reply,
        };
        if request.claim() == Claim::Write && self.set.claim() == Claim::Write {
            self.update_anchor();
            self.set.work_bell().ring();
        }
        reply
    }

    fn dispatch(&self, request: &Request, job: &Job, mounted: Option<&dyn Fn(&RolledBack)>) -> Result<Reply> {
        let (fs, set) = (&self.fs, &self.set);
        let moved = |()| Reply::Moved {
            read_bytes: job.meter.totals().0,
            written_bytes: job.meter.totals().1,
        };
        Ok(match request {
            Request::Sync => {
                fs.await_shards_if_pages_wait()?;
                fs.write_back(None);
                fs.sync()?;
                if set.check_writable().is_ok() && !set.is_suspended() {
                    self.tidy()?;
                }
                Reply::Done
            }
            Request::Status => Reply::Status(Box::new(self.status())),
            Request::CreateSnapshot { clone, name } => {
                fs.create_snapshot(self.family(clone.as_deref())?, &text::from_text(name), Maker::Person)
                    .map_err(about("snapshot", name))?;
                Reply::Done
            }
            Request::ListSnapshots { clone } => self.list(Some(self.family(clone.as_deref())?)),
            Request::DeleteSnapshot {
                clone,
                name,
                measure,
                dry_run,
            } => {
                let id = self.volume_named(clone.as_deref(), Some(name))?;
                let freed = (*measure || *dry_run).then(|| fs.exclusive_bytes(id)).transpose()?;
                if !dry_run {
                    fs.delete_volume(id)?;
                }
                freed.map_or(Reply::Done, |freed_bytes| Reply::Freed { freed_bytes })
            }
            Request::RollBack { clone, name } => {
                let done = fs.roll_back(
                    self.volume_named(clone.as_deref(), Some(name))?,
                    mounted.unwrap_or(&|_| ()),
                )?;
                Reply::Saved {
                    snapshot: text::to_text(&done.saved.name),
                }
            }
            Request::Diff { clone, from, to } => {
                let (clone, family) = (clone.as_deref(), self.family(clone.as_deref())?);
                if to.is_none() {
                    fs.write_back(Some(family));
                }
                let changes = fs.diff(
                    self.volume_named(clone, Some(from))?,
                    self.volume_named(clone, to.as_deref())?,
                )?;
                let changed = |change: crate::fs::diff::Change| {
                    let from = change.from.map(|from| self.live_path(family, &from)).transpose()?;
                    Ok(Changed {
                        change: change.kind,
                        path: self.live_path(family, &change.path)?,
                        from,
                    })
                };
                Reply::Changes(changes.into_iter().map(changed).collect::<Result<_>>()?)
            }
            Request::Schedule { keep } => {
                let schedule = Schedule(std::array::from_fn(|period| {
                    keep[period].unwrap_or(fs.schedule().0[period])
                }));
                if schedule != fs.schedule() {
                    let outcome = fs.set_schedule(schedule);
                    self.schedule_bell.ring();
                    outcome?;
                }
                Reply::Schedule(schedule)
            }
            Request::History { clone, path } => {
                let family = self.family(clone.as_deref())?;
                fs.write_back(Some(family));
                let version = |(record, inode): (VolumeRecord, crate::fs::items::Inode)| Version {
                    snapshot: record.snapshot.map(|_| text::to_text(&record.name)),
                    path: text::to_text(&fs.mount_path(&record)) + "/" + path,
                    size: inode.size,
                    modified: inode.modified.to_rfc3339(),
                };
                Reply::Versions(
                    fs.history(family, &text::from_text(path))?
                        .into_iter()
                        .map(version)
                        .collect(),
                )
            }
            Request::CreateClone { clone, snapshot, name } => {
                fs.create_clone(
                    self.volume_named(clone.as_deref(), Some(snapshot))?,
                    &text::from_text(name),
                )
                .map_err(about("clone", name))?;
                Reply::Done
            }
            Request::ListClones => self.list(None),
            Request::DeleteClone { name } => fs.delete_volume(self.clone_named(name)?.id).map(|_| Reply::Done)?,
            Request::Collect => Reply::Freed {
                freed_bytes: self.collect(job)?,
            },
            Request::Scrub { .. } => {
                if mounted.is_some() {
                    self.probe(Urge::Insistent);
                    set.reinspect(&|name| self.blocks.knows(name));
                    set.mend_papers();
                }
                Reply::Checked(self.check(Depth::Scrub, job)?)
            }
            Request::AddShard { shard, spare } => self
                .add_shard(
                    &self.joining(shard)?,
                    if *spare { AddAs::Spare } else { AddAs::Active },
                    job,
                )
                .map(|()| Reply::Done)?,
            Request::RemoveShard { shard, discard_lost } => self
                .remove_shard(&location(shard)?, Consent::from_flag(*discard_lost), job)
                .map(moved)?,
            Request::ReplaceShard {
                old, new, discard_lost, ..
            } => self
                .replace_shard(
                    &location(old)?,
                    &self.joining(new)?,
                    Consent::from_flag(*discard_lost),
                    job,
                )
                .map(moved)?,
            Request::CancelShard { shard } => self.cancel_shard(&location(shard)?, job).map(moved)?,
            Request::Restripe {
                data, parity, codec, ..
            } => self.restripe(*data, *parity, *codec, job).map(|()| Reply::Done)?,
        })
    }
}
