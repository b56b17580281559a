//! Carries out a request on an open pool. The daemon and a command that has opened the pool itself both
//! come through here, so a request does the same whether or not the pool is mounted.

use std::slice;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::volumes::Deletion;
use super::{Reply, Request, location};
use crate::admin::collect::Waste;
use crate::admin::job::{Job, Listener, Progress};
use crate::admin::pool::{Pool, locations_of};
use crate::admin::reshape::AddAs;
use crate::admin::scrub::Depth;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::purge::PurgeMode;
use crate::fs::snapshots::RolledBack;
use crate::ids::Slot;
use crate::shards::evidence::Consent;
use crate::shards::probe::{Records, Urge};

/// Tells the kernel of a rollback. `None` if the pool is not mounted.
pub(super) type Mounted<'a> = Option<&'a dyn Fn(&RolledBack)>;

/// The reply to a request that has moved bytes on the shards.
fn moved(job: &Job) -> Reply {
    let (read_bytes, written_bytes) = job.meter.totals();
    Reply::Moved {
        read_bytes,
        written_bytes,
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
            } => self.delete_snapshots(
                clone.as_deref(),
                slice::from_ref(name),
                Deletion::of(*measure, *dry_run),
                job,
            ),
            Request::DeleteSnapshots {
                clone,
                names,
                measure,
                dry_run,
            } => self.delete_snapshots(clone.as_deref(), names, Deletion::of(*measure, *dry_run), job),
            Request::WeighSnapshots { clone } => self.weigh(Some(self.family(clone.as_deref())?), job),
            Request::WeighClones => self.weigh(None, job),
            Request::Hold { clone, name } => {
                self.fs.hold(self.volume_named(clone.as_deref(), Some(name))?)?;
                Ok(Reply::Done)
            }
            Request::Release { clone, name } => {
                self.fs.release(self.volume_named(clone.as_deref(), Some(name))?)?;
                // Its schedule may have been waiting to prune it.
                self.schedule_bell.ring();
                Ok(Reply::Done)
            }
            Request::Purge { clone, path, dry_run } => {
                let mode = if *dry_run {
                    PurgeMode::DryRun
                } else {
                    PurgeMode::Confirmed
                };
                self.purge(clone.as_deref(), path, mode, job)
            }
            Request::Quota { clone } => self.quota(clone.as_deref()),
            Request::SetQuota { clone, limit_bytes } => {
                self.fs.set_quota(self.family(clone.as_deref())?, *limit_bytes)?;
                self.quota(clone.as_deref())
            }
            Request::Set(new) => self.change_settings(*new),
            Request::Passphrase(mask) => self.change_passphrase(mask),
            Request::Rebalance { .. } => {
                self.rebalance(job)?;
                Ok(moved(job))
            }
            Request::RollBack { clone, name } => self.roll_back(clone.as_deref(), name, mounted),
            Request::Diff { clone, from, to } => self.diff(clone.as_deref(), from, to.as_deref()),
            Request::Schedule { keep } => self.amend_schedule(None, keep),
            Request::CloneSchedule { clone, keep } => self.amend_schedule(Some(clone), keep),
            Request::History { clone, path } => self.history(clone.as_deref(), path),
            Request::CreateClone { clone, snapshot, name } => self.create_clone(clone.as_deref(), snapshot, name),
            Request::ListClones => Ok(self.list(None)),
            Request::DeleteClone { name } => self.delete_clone(name),
            Request::Collect => Ok(Reply::Freed {
                freed_bytes: self.collect(Waste::Worthwhile, job)?,
            }),
            Request::Erase => Ok(Reply::Freed {
                freed_bytes: self.collect(Waste::All, job)?,
            }),
            Request::Defrag {
                clone, snapshot, path, ..
            } => {
                self.defrag(clone.as_deref(), snapshot.as_deref(), path.as_deref(), job)?;
                Ok(moved(job))
            }
            Request::AbortReceive { into } => self.abort_receiving(into.as_deref()),
            Request::Scrub { .. } => self.scrub(job, mounted),
            Request::AddShard { shard, spare, advise } => {
                let add_as = if *spare { AddAs::Spare } else { AddAs::Active };
                self.add_shard(&self.joining(shard)?, add_as, job)?;
                let advice = self.advice_on_balance().filter(|_| *advise);
                Ok(advice.map_or(Reply::Done, |advice| {
                    Reply::Advice(vec![format!("The shard has joined, but {advice}")])
                }))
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
}
