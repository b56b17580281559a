//! The jobs that `points` makes fail, each done on a pool that its trial has prepared.
//! Each sets the trap just as the job begins, so that only the job's own requests are counted.

use std::time::Duration;

use super::files::MAIN;
use super::host::{Host, may_fail};
use super::trials::{Trial, Work};
use crate::admin::create::import;
use crate::admin::job::Job;
use crate::admin::pool::{Home, Secret};
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::backend::{Claim, LABEL_FILES};
use crate::clock::simulated;
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::fs::items::{FileFlags, InodeNo};
use crate::proofs::rig::{SHARD_TIMEOUT, disk_at, key};
use crate::shards::label::Label;

impl Trial {
    /// Does the job, with the trap set as it begins.
    pub fn run(&self, host: &Host, trap: Trap) -> Result<()> {
        let set_trap = || host.rig.borrow().rack.trap.lock().replace(trap);
        let (old, new) = (host.shard(self.leaving()), host.shard(self.setup.shards));
        let request = match self.work {
            Work::Replace => Request::ReplaceShard {
                old,
                new,
                rate: None,
                discard_lost: false,
            },
            Work::Remove => Request::RemoveShard {
                shard: old,
                discard_lost: false,
            },
            Work::Restripe => {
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
            Work::Cancel => Request::CancelShard { shard: old },
            Work::Gc => Request::Collect,
            Work::Scrub => Request::Scrub { rate: None },
            Work::Mount => {
                set_trap();
                return host.mount().map(|_| host.wait(Duration::ZERO));
            }
            Work::Commit => {
                let pool = host.mount()?;
                set_trap();
                for len in [3000, 100] {
                    may_fail(host.files.borrow_mut().store(&pool, len));
                }
                may_fail(host.files.borrow_mut().write(&pool, "c", 2000));
                host.wait(Duration::from_secs(5));
                return host.unmount();
            }
            Work::CatchUp => {
                host.mount()?;
                set_trap();
                host.wait(Duration::from_secs(2));
                return Ok(());
            }
            Work::SpareTakeover => {
                let pool = host.mount()?;
                host.suffer(self.leaving(), Mishap::Lasting(Fault::Io));
                pool.status();
                simulated::advance(SHARD_TIMEOUT);
                set_trap();
                host.wait(Duration::from_secs(2));
                return Ok(());
            }
            Work::Resend => {
                let pool = host.mount()?;
                host.files.borrow_mut().write(&pool, MAIN, 3000)?;
                for disk in 0..self.setup.shards {
                    host.suffer(disk, Mishap::DropsOut(Duration::from_secs(1)));
                }
                assert!(host.files.borrow_mut().sync(&pool).is_err());
                simulated::advance(Duration::from_secs(1));
                set_trap();
                host.wait(Duration::from_secs(1));
                return host.files.borrow_mut().sync(&pool);
            }
            Work::Clear | Work::Relief => {
                let jammed = 0..if self.work == Work::Clear { 1 } else { self.setup.shards };
                jammed.clone().for_each(|disk| host.rig.borrow().jam(disk));
                set_trap();
                let outcome = host.mount().map(|_| host.wait(Duration::from_secs(2)));
                jammed.for_each(|disk| host.rig.borrow().rack.disk(disk).capacity_bytes = self.setup.disk_bytes);
                return outcome;
            }
            Work::Punch => {
                let (pool, rig) = (host.mount()?, host.rig.borrow());
                for disk in 0..self.setup.shards {
                    rig.jam(disk);
                    rig.rack.disk(disk).capacity_bytes += 64 << 10;
                }
                set_trap();
                let outcome = pool.fs().keep_room();
                let has_won = rig.rack.disks()[..self.setup.shards]
                    .iter()
                    .any(|disk| disk.free_bytes() > 120 << 10);
                (0..self.setup.shards).for_each(|disk| rig.rack.disk(disk).capacity_bytes = self.setup.disk_bytes);
                return outcome.and(if has_won { Ok(()) } else { Err(Error::NoSpace) });
            }
            Work::Flag => {
                let pool = host.mount()?;
                set_trap();
                pool.fs()
                    .set_flags(pool.fs().main_volume(), InodeNo::ROOT, FileFlags::NO_DUMP)?;
                let (set, media) = (pool.set(), host.rig.borrow().rack.media());
                for (member, _) in set.members().iter().filter(|(_, health)| health.writable().is_some()) {
                    let label = media[disk_at(&member.location)].durable().bytes(LABEL_FILES[0]);
                    // A disk that has died a moment ago shows none.
                    let lacks = label.is_some_and(|bytes| !Label::decode(&bytes, set.keys()).unwrap().has_file_flags());
                    assert!(
                        !lacks,
                        "a shard in service would be read by a release that knows no flags"
                    );
                }
                return host.files.borrow_mut().store(&pool, 100).map(drop);
            }
            Work::FsckRepair => {
                set_trap();
                may_fail(host.open()?.check(Depth::Fsck, &Job::unwatched()));
                may_fail(host.ask(Request::Collect));
                return host.unmount();
            }
            Work::Import => {
                set_trap();
                return import_and_collect(host);
            }
            Work::IndexRebuild => {
                // With no pool directory, each opening counts the references afresh.
                set_trap();
                host.open()?;
                may_fail(host.ask(Request::Collect));
                return host.unmount();
            }
        };
        host.mount()?;
        set_trap();
        host.ask(request)
    }
}

/// Makes a pool directory, and then frees what the index in it calls dead.
fn import_and_collect(host: &Host) -> Result<()> {
    let (scratch, rig) = (tempfile::tempdir().unwrap(), host.rig.borrow());
    let (dir, secret) = (scratch.path().join("pool"), Secret::Key(key()));
    import(
        &dir,
        &rig.locations(),
        &secret,
        Some(&scratch.path().join("key")),
        &rig.options(Claim::Peek),
    )?;
    rig.rack.trap.lock().take_if(|trap| matches!(trap, Trap::Set { .. }));
    rig.rack.set_fault(&rig.used_disks(), None);
    let pool = Home::read(&dir, None)?.open(&rig.options(Claim::Write))?;
    may_fail(pool.ask(Request::Collect));
    pool.close()
}
