//! The jobs that purge, rebalance and change settings, with what each needs before and must leave after.

use super::files::MAIN;
use super::host::Host;
use super::trials::{Trial, Work};
use crate::admin::pool::Pool;
use crate::admin::request::{NewSettings, Request};
use crate::backend::LABEL_FILES;
use crate::backend::sim::Trap;
use crate::error::{Error, Result};
use crate::fs::records::Family;
use crate::keys::Mask;
use crate::proofs::rig::{add_shard, disk_at};
use crate::shards::head::Compression;
use crate::shards::label::Label;

/// The snapshot that alone has the file which is purged.
const SNAPSHOT: &str = "secret";

fn disks_in_service(pool: &Pool) -> Vec<usize> {
    let members = pool.set().members().into_iter();
    members
        .filter(|(_, health)| health.writable().is_some())
        .map(|(member, _)| disk_at(&member.location))
        .collect()
}

impl Trial {
    pub(super) fn prepare_for_space(&self, host: &Host, pool: &Pool) -> Result<()> {
        let mut files = host.files.borrow_mut();
        match self.work {
            Work::Purge => {
                // Every other round it lies in the tree.
                let name = files.store(pool, if self.round.is_multiple_of(2) { 3000 } else { 900 })?;
                files.snapshot(pool, SNAPSHOT)?;
                files.delete(pool, &name)?;
            }
            Work::Rebalance => {
                for _ in 0..2 {
                    files.store(pool, 30_000)?;
                    pool.fs().close_log()?;
                }
                pool.ask(add_shard(host.shard(self.setup.shards)))?;
            }
            Work::Settings => {
                pool.ask(Request::Passphrase(Mask::cheap("old")))?;
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn rebalance(&self, host: &Host, trap: Trap) -> Result<()> {
        let pool = host.mount()?;
        let rig = host.rig.borrow();
        let old_disks: Vec<usize> = (0..self.setup.shards).collect();
        let sizes = rig.cramp(&pool, &old_disks);
        host.set_trap(trap);
        let outcome = host.ask(Request::Rebalance { rate: None });
        rig.uncramp(sizes);
        outcome?;
        if rig.rack.disk(self.setup.shards).medium.used_bytes() < 15_000 {
            return Err(Error::Failed("no column has moved".into()));
        }
        Ok(())
    }

    /// After the verdicts, exactly one passphrase opens the pool, and every disk that is alive has it.
    pub(super) fn judge_space(&self, host: &Host) {
        if self.work != Work::Settings {
            return;
        }
        let rig = host.rig.borrow();
        assert!(rig.opens_with("old") != rig.opens_with("new"));
        let pool = host.open().unwrap();
        let mut wrapped = Vec::new();
        for disk in disks_in_service(&pool) {
            for name in LABEL_FILES {
                let bytes = rig.rack.disk(disk).medium.bytes(name).unwrap();
                wrapped.push(Label::decode(&bytes, pool.set().keys()).unwrap().wrapped_key);
            }
        }
        wrapped.dedup();
        assert_eq!(wrapped.len(), 1);
    }
}

pub(super) fn purge_and_erase(host: &Host, trap: Trap) -> Result<()> {
    let pool = host.mount()?;
    let state = host.files.borrow().now.clone();
    let (name, bytes) = state[SNAPSHOT]
        .iter()
        .rfind(|(name, _)| !state[MAIN].contains_key(*name))
        .unwrap();
    host.set_trap(trap);
    host.files.borrow_mut().purge(&pool, name)?;
    host.ask(Request::Collect)?;
    for disk in disks_in_service(&pool) {
        assert!(
            !host.rig.borrow().has_traces(disk, bytes),
            "disk {disk} has purged bytes"
        );
    }
    Ok(())
}

pub(super) fn change_settings(host: &Host, trap: Trap) -> Result<()> {
    let pool = host.mount()?;
    host.set_trap(trap);
    host.ask(Request::Passphrase(Mask::cheap("new")))?;
    assert!(host.rig.borrow().duplicate().opens_with("new"));
    pool.fs().set_quota(Family::MAIN, Some(1 << 30))?;
    host.ask(Request::Hold {
        clone: None,
        name: "s".into(),
    })?;
    host.ask(Request::Set(NewSettings {
        compression: Some(Compression::Zstd),
        ..NewSettings::default()
    }))
}
