//! Carries out a request on an open pool. The daemon and a command that has opened the pool itself both
//! come through here, so a request does the same whether or not the pool is mounted.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Changed, Listed, Reply, Request, Text, Version, location};
use crate::admin::job::{Job, Listener, Progress};
use crate::admin::pool::{Pool, locations_of};
use crate::admin::reshape::AddAs;
use crate::admin::scrub::Depth;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::block::upkeep::plan::Policy;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::items::Inode;
use crate::fs::period::Schedule;
use crate::fs::records::{Family, Maker, VolumeId, VolumeRecord};
use crate::fs::snapshots::RolledBack;
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::Consent;
use crate::shards::probe::{Records, Urge};
use crate::text;

/// The share of the pool, in thousandths, that `gc` may leave as waste in segments that have little.
const WASTE_LEFT_PER_MILLE: u64 = 8;

/// Tells the kernel of a rollback. `None` if the pool is not mounted.
type Mounted<'a> = Option<&'a dyn Fn(&RolledBack)>;

/// How far `snapshot delete` goes.
#[derive(Clone, Copy)]
enum Deletion {
    Plain,
    /// It also says how much is freed.
    Measured,
    /// It only says how much would be.
    DryRun,
}

/// The reply to a request that has moved bytes on the shards.
fn moved(job: &Job) -> Reply {
    let (read_bytes, written_bytes) = job.meter.totals();
    Reply::Moved {
        read_bytes,
        written_bytes,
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
    /// Carries out a request. `mounted` hears of a rollback, which the kernel must be told of.
    pub fn execute(&self, request: &Request, listener: Listener, mounted: Mounted) -> Result<Reply> {
        let leaving = self.leaving_member(request);
        let was_called_off = AtomicBool::new(false);
        let go_on = |progress: &Progress| {
            if leaving.is_some_and(|slot| self.called_off.lock().contains(&slot)) {
                was_called_off.store(true, SeqCst);
                return Flow::Stop;
            }
            listener(progress)
        };
        let reply = match self.run_job(&go_on, request.rate(), |job| self.dispatch(request, job, mounted)) {
            Err(Error::Interrupted) if was_called_off.load(SeqCst) => {
                Err(Error::Failed("`shardfs shard cancel` has stopped it".into()))
            }
            reply => reply,
        };
        // Even a request that failed may have committed something, or left work for the background.
        if request.claim() == Claim::Write && self.set.claim() == Claim::Write {
            self.update_anchor();
            self.set.work_bell().ring();
        }
        reply
    }

    /// The member that a request moves out of the pool, if any.
    fn leaving_member(&self, request: &Request) -> Option<Slot> {
        let Ok(location) = location(request.leaving()?) else {
            // Carrying the request out reports the bad location.
            return None;
        };
        let (member, _) = self.set.member_at(&location)?;
        Some(member.slot)
    }

    #[expect(
        clippy::too_many_lines,
        reason = "one exhaustive match, with a short arm for each request"
    )]
    fn dispatch(&self, request: &Request, job: &Job, mounted: Mounted) -> Result<Reply> {
        match request {
            Request::Sync => self.sync(),
            Request::Status => Ok(Reply::Status(Box::new(self.status()))),
            Request::CreateSnapshot { clone, name } => self.create_snapshot(clone.as_deref(), name),
            Request::ListSnapshots { clone } => Ok(self.list(Some(self.family(clone.as_deref())?))),
            Request::DeleteSnapshot {
                clone,
                name,
                measure,
                dry_run,
            } => {
                let deletion = if *dry_run {
                    Deletion::DryRun
                } else if *measure {
                    Deletion::Measured
                } else {
                    Deletion::Plain
                };
                self.delete_snapshot(clone.as_deref(), name, deletion)
            }
            Request::RollBack { clone, name } => self.roll_back(clone.as_deref(), name, mounted),
            Request::Diff { clone, from, to } => self.diff(clone.as_deref(), from, to.as_deref()),
            Request::Schedule { keep } => self.amend_schedule(keep),
            Request::History { clone, path } => self.history(clone.as_deref(), path),
            Request::CreateClone { clone, snapshot, name } => self.create_clone(clone.as_deref(), snapshot, name),
            Request::ListClones => Ok(self.list(None)),
            Request::DeleteClone { name } => self.delete_clone(name),
            Request::Collect => Ok(Reply::Freed {
                freed_bytes: self.collect(job)?,
            }),
            Request::Defrag {
                clone, snapshot, path, ..
            } => {
                self.defrag(clone.as_deref(), snapshot.as_deref(), path.as_deref(), job)?;
                Ok(moved(job))
            }
            Request::AbortReceive { into } => self.abort_receiving(into.as_deref()),
            Request::Scrub { .. } => self.scrub(job, mounted),
            Request::AddShard { shard, spare } => {
                let add_as = if *spare { AddAs::Spare } else { AddAs::Active };
                self.add_shard(&self.joining(shard)?, add_as, job)?;
                Ok(Reply::Done)
            }
            Request::RemoveShard { shard, discard_lost } => {
                self.remove_shard(&location(shard)?, Consent::from_flag(*discard_lost), job)?;
                Ok(moved(job))
            }
            Request::ReplaceShard {
                old, new, discard_lost, ..
            } => {
                let consent = Consent::from_flag(*discard_lost);
                self.replace_shard(&location(old)?, &self.joining(new)?, consent, job)?;
                Ok(moved(job))
            }
            Request::CancelShard { shard } => {
                self.cancel_shard(&location(shard)?, job)?;
                Ok(moved(job))
            }
            Request::Restripe {
                data, parity, codec, ..
            } => {
                self.restripe(*data, *parity, *codec, job)?;
                Ok(Reply::Done)
            }
        }
    }

    /// The location of a shard that is to join the pool.
    fn joining(&self, text: &str) -> Result<Location> {
        let recorded = locations_of(&self.set);
        location(text)?.as_joining(&recorded)
    }

    fn sync(&self) -> Result<Reply> {
        self.fs.await_shards_if_pages_wait()?;
        self.fs.write_back(None);
        self.fs.sync()?;
        if self.set.check_writable().is_ok() && !self.set.is_suspended() {
            self.tidy()?;
        }
        Ok(Reply::Done)
    }

    fn scrub(&self, job: &Job, mounted: Mounted) -> Result<Reply> {
        // A command that opened the pool has just read the labels and heads. A daemon may have done so long ago.
        if mounted.is_some() {
            self.probe(Urge::Insistent);
            self.set.reinspect(&|name| self.blocks.knows(name));
            self.set.mend_papers();
        }
        Ok(Reply::Checked(self.check(Depth::Scrub, job)?))
    }

    /// Compacts thoroughly, and returns the bytes freed.
    fn collect(&self, job: &Job) -> Result<u64> {
        let blocks = &self.blocks;
        let on_shards = || {
            blocks
                .segments()
                .iter()
                .map(|(segment, bytes)| bytes * segment.geometry.k() as u64)
                .sum::<u64>()
        };
        // Background work may begin to free what this is asked to, as soon as the log is closed.
        let at_first = on_shards();
        let plan = self.fs.plan_collection(Policy::THOROUGH)?;
        blocks.require_certain_counts()?;
        let before = on_shards().max(at_first);
        job.begin("compact", plan.iter().map(|group| group.live_bytes).sum());
        blocks.compact(&plan, &|bytes| job.step(bytes), &self.fs)?;
        // Background work may have changed the table under the plan.
        blocks.compact(&blocks.plan(Policy::THOROUGH), &|bytes| job.step(bytes), &self.fs)?;
        let thin = blocks.plan_down_to(WASTE_LEFT_PER_MILLE);
        job.begin("compact", thin.iter().map(|group| group.live_bytes).sum());
        blocks.compact(&thin, &|bytes| job.step(bytes), &self.fs)?;
        blocks.sweep(&self.fs)?;
        blocks.merge_objects(SegmentNo(0), || self.set.check_writable().is_ok());
        self.tidy()?;
        Ok(before.saturating_sub(on_shards()))
    }
}

/// The requests about snapshots and clones.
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
    fn list(&self, family: Option<Family>) -> Reply {
        let listed = |record: VolumeRecord| Listed {
            name: text::to_text(&record.name),
            created: record.created.to_rfc3339(),
            automatic: matches!(record.snapshot, Some(Maker::Schedule(_))),
            replication_base: !record.ties.base_for.is_empty(),
        };
        let mut records = self.fs.listed(family, VolumeId(0), usize::MAX);
        // A clone that was rolled back has a newer volume, but is no younger.
        records.sort_by_key(|record| record.family);
        Reply::Volumes(records.into_iter().map(listed).collect())
    }

    /// A path in a family's live volume, from the mount's root.
    fn live_path(&self, family: Family, path: &[u8]) -> Result<Text> {
        let live = self.fs.volume(self.fs.live_volume(family)?)?;
        Ok(text::to_text(&[&self.fs.mount_path(&live), path].concat()))
    }

    fn create_snapshot(&self, clone: Option<&str>, name: &str) -> Result<Reply> {
        let family = self.family(clone)?;
        self.fs
            .create_snapshot(family, &text::from_text(name), Maker::Person)
            .map_err(about("snapshot", name))?;
        Ok(Reply::Done)
    }

    fn delete_snapshot(&self, clone: Option<&str>, name: &str, deletion: Deletion) -> Result<Reply> {
        let id = self.volume_named(clone, Some(name))?;
        let reply = match deletion {
            Deletion::Plain => Reply::Done,
            Deletion::Measured | Deletion::DryRun => Reply::Freed {
                freed_bytes: self.fs.exclusive_bytes(id)?,
            },
        };
        if let Deletion::Plain | Deletion::Measured = deletion {
            self.fs.delete_volume(id)?;
        }
        Ok(reply)
    }

    fn roll_back(&self, clone: Option<&str>, name: &str, mounted: Mounted) -> Result<Reply> {
        let snapshot = self.volume_named(clone, Some(name))?;
        let done = self.fs.roll_back(snapshot, mounted.unwrap_or(&|_| ()))?;
        Ok(Reply::Saved {
            snapshot: text::to_text(&done.saved.name),
        })
    }

    /// The changes from one snapshot to another, or else to the live volume.
    fn diff(&self, clone: Option<&str>, from: &str, to: Option<&str>) -> Result<Reply> {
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
    fn amend_schedule(&self, keep: &[Option<u32>; 4]) -> Result<Reply> {
        let schedule = Schedule(std::array::from_fn(|period| {
            keep[period].unwrap_or(self.fs.schedule().0[period])
        }));
        if schedule != self.fs.schedule() {
            let outcome = self.fs.set_schedule(schedule);
            // The schedule may have changed even if its commit failed.
            self.schedule_bell.ring();
            outcome?;
        }
        Ok(Reply::Schedule(schedule))
    }

    fn history(&self, clone: Option<&str>, path: &str) -> Result<Reply> {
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

    fn create_clone(&self, clone: Option<&str>, snapshot: &str, name: &str) -> Result<Reply> {
        let origin = self.volume_named(clone, Some(snapshot))?;
        self.fs
            .create_clone(origin, &text::from_text(name))
            .map_err(about("clone", name))?;
        Ok(Reply::Done)
    }

    fn delete_clone(&self, name: &str) -> Result<Reply> {
        self.fs.delete_volume(self.clone_named(name)?.id)?;
        Ok(Reply::Done)
    }
}
