//! The two verdicts: once the passing faults end every fsynced byte reads back, and a copy of the disks
//! survives the loss of as many as `status` says.

use std::time::Duration;

use super::files::{State, read_all};
use super::host::{Host, may_fail};
use crate::admin::pool::{OpenOptions, Pool};
use crate::admin::request::Request;
use crate::admin::status::{Health, ShardState};
use crate::backend::Claim;
use crate::backend::sim::Medium;
use crate::proofs::rig::disk_at;

/// Longer than any back-off, and than the rest that a faulted shard is given.
const LONG_ENOUGH: Duration = Duration::from_secs(1800);

/// Every way to choose `count` of the disks.
fn choices(disks: &[usize], count: usize) -> Vec<Vec<usize>> {
    if count == 0 {
        return vec![Vec::new()];
    }
    let with_first = |(index, first): (usize, &usize)| {
        let rests = choices(&disks[index + 1..], count - 1).into_iter();
        rests.map(|rest| [vec![*first], rest].concat()).collect::<Vec<_>>()
    };
    disks.iter().enumerate().flat_map(with_first).collect()
}

impl Host {
    /// Whether every fsynced byte would outlast a power cut, and the loss of these disks with it.
    pub fn survives_without(&self, lost: &[usize]) -> Result<(), String> {
        let rig = self.rig.borrow();
        let left =
            |(disk, medium): (usize, &Medium)| if lost.contains(&disk) { Medium::default() } else { medium.durable() };
        let mut copy = rig.with_media(rig.rack.media().iter().enumerate().map(left).collect());
        copy.anchor = self.pool().and_then(|pool| pool.anchor_bytes()).or(rig.anchor.clone());
        let pool = copy.try_open(Claim::Read).map_err(|error| error.to_string())?;
        self.judge_state(&pool, &read_all(&pool).map_err(|error| error.to_string())?)
    }

    /// Fails unless `found` has every fsynced byte. A last commit that has rotted or vanished on one disk, beside
    /// an absent one, looks torn. Then it is enough that there is a notice, and that the bytes can be copied out.
    fn judge_state(&self, pool: &Pool, found: &State) -> Result<(), String> {
        let (files, rig) = (self.files.borrow(), self.rig.borrow());
        let Err(why) = files.judge(found) else { return Ok(()) };
        let told = pool.known_status().notices.iter().any(|notice| notice.contains("passed over"));
        if !told || (self.rotten.borrow().is_empty() && !self.was_restored.get()) {
            return Err(why);
        }
        let copy = rig.with_media(rig.rack.media());
        let options = OpenOptions { passed_over: Some(None), ..copy.options(Claim::Read) };
        let kept = copy.open_with(&options).and_then(|pool| read_all(&pool));
        files.judge(&kept.map_err(|error| format!("{why}, and the commit that was passed over is not kept: {error}"))?)
    }

    /// Holds `status` to its word. Rot that the pool may not have met yet counts among the losses.
    pub fn check_status(&self) {
        let Some(pool) = self.pool() else { return };
        let (status, rotten) = (pool.status(), self.rotten.borrow());
        let (mut gone, mut present) = (Vec::new(), Vec::new());
        for shard in status.shards.iter().filter(|shard| shard.state != ShardState::Spare) {
            let disk = disk_at(&shard.location);
            if matches!(shard.state, ShardState::Missing | ShardState::Slow) || rotten.contains(&disk) {
                gone.push(disk);
            } else {
                present.push(disk);
            }
        }
        let count = (status.can_lose as usize).saturating_sub(rotten.len());
        if count == 0 && (status.state == Health::Failed || (status.can_lose as usize) < rotten.len()) {
            return;
        }
        for lost in choices(&present, count) {
            if let Err(why) = self.survives_without(&[gone.as_slice(), &lost].concat()) {
                panic!(
                    "status says can_lose {}, but not {lost:?} beside {gone:?}: {why}\n{status:#?}",
                    status.can_lose
                );
            }
        }
    }

    /// Mounts with no passing fault in the way, and reads everything.
    pub fn mount_and_read(&self) {
        let pool = self.mount().unwrap_or_else(|error| panic!("the pool does not mount: {error}"));
        let found = read_all(&pool).unwrap_or_else(|error| panic!("a file cannot be read: {error}"));
        self.accept(&pool, found);
    }

    /// Judges the state in which a mount has found the pool, and lets the user go on from it.
    pub fn accept(&self, pool: &Pool, found: State) {
        if let Err(why) = self.judge_state(pool, &found) {
            panic!("fsynced bytes are gone: {why}");
        }
        self.files.borrow_mut().resume_from(found);
    }

    /// Ends the passing faults, lets the daemon do what it will, and gives both verdicts.
    pub fn judge(&self) {
        self.check_status();
        self.meanwhile.take();
        self.end_passing_faults();
        self.wait(LONG_ENOUGH);
        if !self.is_mounted() || self.pool().is_some_and(|pool| pool.set().check_writable().is_err()) {
            may_fail(self.unmount());
            self.mount_and_read();
            self.wait(LONG_ENOUGH);
        }
        assert!(self.comes_to_rest(), "the daemon spins");
        let harmed = !self.rotten.borrow().is_empty() || self.rig.borrow().rack.disks().iter().any(|disk| disk.dead);
        let status = self.pool().unwrap().status();
        assert!(harmed || status.state == Health::Healthy, "no disk is harmed, yet: {status:#?}");
        // A block that was freed by mistake can be read until it is collected.
        may_fail(self.ask(Request::Collect));
        self.check_status();
        may_fail(self.unmount());
        self.survives_without(&[]).unwrap_or_else(|why| panic!("fsynced bytes are gone: {why}"));
    }
}
