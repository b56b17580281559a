//! The jobs that `points` makes fail, each done on a pool that its trial has prepared.
//! Each sets the trap just as the job begins, so that only the job's own requests are counted.

use std::time::Duration;

use super::files::MAIN;
use super::host::{Host, may_fail};
use super::space::{change_settings, purge_and_erase};
use super::transfers::{Peer, Role};
use super::trials::{Trial, Work};
use crate::admin::create::import;
use crate::admin::job::Job;
use crate::admin::open::home::Home;
use crate::admin::open::secret::Secret;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::backend::{Claim, LABEL_FILES};
use crate::clock::simulated;
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::fs::items::{FileFlags, InodeNo};
use crate::proofs::rig::{SHARD_TIMEOUT, defrag, disk_at, key, remove_shard, replace_shard};
use crate::shards::label::{Feature, Label};

impl Trial {
    /// The second pool, if the job needs one.
    pub fn peer(&self) -> Option<Peer> {
        match self.work {
            Work::Send => Some(Peer::new(Role::Source)),
            Work::Receive => Some(Peer::new(Role::Destination)),
            _ => None,
        }
    }

    /// Does the job, with the trap set as it begins.
    pub fn run(&self, host: &Host, peer: Option<&Peer>, trap: Trap) -> Result<()> {
        let old = host.shard(self.leaving());
        let new = host.shard(self.setup.shards);
        match self.work {
            Work::Mount => mount(host, trap),
            Work::Commit => commit(host, trap),
            Work::CatchUp => catch_up(host, trap),
            Work::SpareTakeover => self.call_spare(host, trap),
            Work::Replace => ask(host, trap, replace_shard(old, new)),
            Work::Remove => ask(host, trap, remove_shard(old)),
            Work::Restripe => ask(host, trap, self.restripe_request()),
            Work::Gc => ask(host, trap, Request::Collect),
            Work::Scrub => ask(host, trap, Request::Scrub { rate: None }),
            Work::FsckRepair => repair_and_collect(host, trap),
            Work::Import => import_and_collect(host, trap),
            Work::IndexRebuild => count_and_collect(host, trap),
            Work::Resend => self.resend(host, trap),
            Work::Cancel => ask(host, trap, Request::CancelShard { shard: old }),
            Work::Clear => self.mount_on_full_disks(host, trap, 1),
            Work::Relief => self.mount_on_full_disks(host, trap, self.setup.shards),
            Work::Punch => self.punch(host, trap),
            Work::Defrag => defragment(host, trap),
            Work::Flag => set_first_flag(host, trap),
            Work::Purge => purge_and_erase(host, trap),
            Work::Rebalance => self.rebalance(host, trap),
            Work::Settings => change_settings(host, trap),
            Work::Send | Work::Receive => peer.unwrap().run(host, trap),
        }
    }

    fn restripe_request(&self) -> Request {
        // A mirror has no narrower geometry to go to, so it changes its codec.
        let codec = if self.setup.settings.geometry.k() == 1 {
            CodecKind::Raptorq
        } else {
            CodecKind::Rs
        };
        Request::Restripe {
            data: Some(1),
            parity: None,
            codec: Some(codec),
            rate: None,
        }
    }

    fn call_spare(&self, host: &Host, trap: Trap) -> Result<()> {
        let pool = host.mount()?;
        host.suffer(self.leaving(), Mishap::Lasting(Fault::Io));
        pool.notice_faults();
        simulated::advance(SHARD_TIMEOUT);
        host.set_trap(trap);
        host.wait(Duration::from_secs(2));
        Ok(())
    }

    fn resend(&self, host: &Host, trap: Trap) -> Result<()> {
        let pool = host.mount()?;
        host.files.borrow_mut().write(&pool, MAIN, 3000)?;
        for disk in 0..self.setup.shards {
            host.suffer(disk, Mishap::DropsOut(Duration::from_secs(1)));
        }
        assert!(host.files.borrow_mut().sync(&pool).is_err());
        simulated::advance(Duration::from_secs(1));
        host.set_trap(trap);
        host.wait(Duration::from_secs(1));
        host.files.borrow_mut().sync(&pool)
    }

    /// Mounts while the first `count` disks have no free byte.
    fn mount_on_full_disks(&self, host: &Host, trap: Trap, count: usize) -> Result<()> {
        for disk in 0..count {
            host.rig.borrow().jam(disk);
        }
        host.set_trap(trap);
        let mounted = host.mount();
        if mounted.is_ok() {
            host.wait(Duration::from_secs(2));
        }
        self.restore_capacity(host, count);
        mounted?;
        Ok(())
    }

    fn punch(&self, host: &Host, trap: Trap) -> Result<()> {
        let pool = host.mount()?;
        let rig = host.rig.borrow();
        for disk in 0..self.setup.shards {
            rig.jam(disk);
            rig.rack.disk(disk).capacity_bytes += 64 << 10;
        }
        host.set_trap(trap);
        let outcome = pool.fs().keep_room();
        let has_won_room = rig.rack.disks()[..self.setup.shards]
            .iter()
            .any(|disk| disk.free_bytes() > 120 << 10);
        self.restore_capacity(host, self.setup.shards);
        outcome?;
        if !has_won_room {
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    /// Gives the first `count` disks their room back. The verdicts need it, whether or not the job has failed.
    fn restore_capacity(&self, host: &Host, count: usize) {
        for disk in 0..count {
            host.rig.borrow().rack.disk(disk).capacity_bytes = self.setup.disk_bytes;
        }
    }
}

fn ask(host: &Host, trap: Trap, request: Request) -> Result<()> {
    host.mount()?;
    host.set_trap(trap);
    host.ask(request)
}

fn mount(host: &Host, trap: Trap) -> Result<()> {
    host.set_trap(trap);
    host.mount()?;
    host.wait(Duration::ZERO);
    Ok(())
}

fn commit(host: &Host, trap: Trap) -> Result<()> {
    let pool = host.mount()?;
    host.set_trap(trap);
    for len in [3000, 100] {
        may_fail(host.files.borrow_mut().store(&pool, len));
    }
    may_fail(host.files.borrow_mut().write(&pool, "c", 2000));
    host.wait(Duration::from_secs(5));
    host.unmount()
}

fn catch_up(host: &Host, trap: Trap) -> Result<()> {
    host.mount()?;
    host.set_trap(trap);
    host.wait(Duration::from_secs(2));
    Ok(())
}

fn set_first_flag(host: &Host, trap: Trap) -> Result<()> {
    let pool = host.mount()?;
    host.set_trap(trap);
    pool.fs()
        .set_flags(pool.fs().main_volume(), InodeNo::ROOT, FileFlags::NO_DUMP)?;
    assert_labels_have(Feature::FileFlags, host, &pool);
    host.files.borrow_mut().store(&pool, 100)?;
    Ok(())
}

/// The old bytes are collected too, so that nothing can lean on them.
fn defragment(host: &Host, trap: Trap) -> Result<()> {
    let pool = host.mount()?;
    host.set_trap(trap);
    let outcome = host.ask(defrag(None));
    if outcome.is_ok() {
        assert_labels_have(Feature::Bands, host, &pool);
    }
    may_fail(host.ask(Request::Collect));
    outcome
}

fn assert_labels_have(feature: Feature, host: &Host, pool: &Pool) {
    let set = pool.set();
    let media = host.rig.borrow().rack.media();
    for (member, _) in set.members().iter().filter(|(_, health)| health.writable().is_some()) {
        let label = media[disk_at(&member.location)].durable().bytes(LABEL_FILES[0]);
        // A disk that has died a moment ago shows none.
        let lacks = label.is_some_and(|bytes| !Label::decode(&bytes, set.keys()).unwrap().has(feature));
        assert!(
            !lacks,
            "a shard in service would be read by a release that lacks {feature:?}"
        );
    }
}

fn repair_and_collect(host: &Host, trap: Trap) -> Result<()> {
    host.set_trap(trap);
    may_fail(host.open()?.check(Depth::Fsck, &Job::unwatched()));
    may_fail(host.ask(Request::Collect));
    host.unmount()
}

/// With no pool directory, each opening counts the references afresh.
fn count_and_collect(host: &Host, trap: Trap) -> Result<()> {
    host.set_trap(trap);
    host.open()?;
    may_fail(host.ask(Request::Collect));
    host.unmount()
}

/// Makes a pool directory, and then frees what the index in it calls dead.
fn import_and_collect(host: &Host, trap: Trap) -> Result<()> {
    host.set_trap(trap);
    let scratch = tempfile::tempdir().unwrap();
    let rig = host.rig.borrow();
    let dir = scratch.path().join("pool");
    let secret = Secret::Key(key());
    import(
        &dir,
        &rig.locations(),
        &secret,
        Some(&scratch.path().join("key")),
        &rig.options(Claim::Peek),
    )?;
    // Only the import is to meet the mishap. A trap that has sprung stays, to show that it has.
    rig.rack.trap.lock().take_if(|trap| matches!(trap, Trap::Set { .. }));
    rig.rack.set_fault(&rig.used_disks(), None);
    let pool = Home::read(&dir, None)?.open(&rig.options(Claim::Write))?;
    may_fail(pool.ask(Request::Collect));
    pool.close()
}
