//! A user of the pool, who remembers what was written and what was acknowledged as durable.
//! A change to the volumes may take effect though its request fails, and the user then looks.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::fs::Cost;
use crate::fs::items::InodeNo;
use crate::fs::records::{Family, Maker, VolumeId, VolumeRecord};
use crate::proofs::rig::{new_inode, noise, purge};

/// The name of the main volume.
pub const MAIN: &str = "";

/// Each volume's files, by name.
pub type State = BTreeMap<String, BTreeMap<String, Rc<[u8]>>>;

#[derive(Clone)]
pub struct Files {
    pub now: State,
    /// The last state that was acknowledged, and every state that the pool may have had since.
    allowed: Vec<State>,
    written: u64,
    /// The pool has been opened again, and nobody has looked at which state it is in.
    unsure: bool,
}

fn volume_named(pool: &Pool, name: &str) -> Result<VolumeId> {
    let found = pool
        .fs()
        .volumes()
        .into_iter()
        .find(|volume| volume.name == name.as_bytes());
    found.map(|volume| volume.id).ok_or(Error::NotFound)
}

/// Everything that a pool holds.
pub fn read_all(pool: &Pool) -> Result<State> {
    let mut state = State::new();
    for volume in pool.fs().volumes() {
        let (entries, listed) = pool.fs().view(volume.id)?.list(InodeNo::ROOT);
        listed?;
        let files = state.entry(String::from_utf8(volume.name).unwrap()).or_default();
        for entry in entries {
            let name = String::from_utf8(entry.name).unwrap();
            let bytes = pool.get_in(volume.id, &name)?;
            files.insert(name, bytes.into());
        }
    }
    Ok(state)
}

fn outline(state: &State) -> Vec<(&String, Vec<&String>)> {
    state
        .iter()
        .map(|(volume, files)| (volume, files.keys().collect()))
        .collect()
}

impl Files {
    pub fn new() -> Self {
        let now = State::from([(MAIN.into(), BTreeMap::new())]);
        Self {
            allowed: vec![now.clone()],
            now,
            written: 0,
            unsure: false,
        }
    }

    /// Fails unless `found` has every byte that was acknowledged, and is a state that the pool was in.
    pub fn judge(&self, found: &State) -> Result<(), String> {
        if self.allowed.contains(found) {
            return Ok(());
        }
        Err(format!(
            "it holds {:?}, and {:?} was acknowledged",
            outline(found),
            outline(&self.allowed[0])
        ))
    }

    /// Goes on from the state in which a mount has found the pool.
    pub fn resume_from(&mut self, found: State) {
        self.allowed = vec![found.clone()];
        self.now = found;
        self.unsure = false;
    }

    /// Notes that the process has ended, with whatever it had not committed.
    pub fn interrupt(&mut self) {
        self.unsure = self.allowed.len() > 1;
    }

    /// Keeps the user from going on until the state of a mount has been judged.
    pub fn await_judgement(&mut self) {
        self.unsure = true;
    }

    pub fn is_unsure(&self) -> bool {
        self.unsure
    }

    /// Notes that the pool may come back in the state that it has now.
    fn allow_present_state(&mut self) {
        self.allowed.push(self.now.clone());
    }

    fn acknowledge(&mut self) {
        assert!(!self.unsure, "the user went on without looking");
        self.allowed = vec![self.now.clone()];
    }

    pub fn sync(&mut self, pool: &Pool) -> Result<()> {
        pool.fs().sync()?;
        self.acknowledge();
        Ok(())
    }

    /// Makes a new file, and returns its name.
    pub fn write(&mut self, pool: &Pool, volume: &str, len: usize) -> Result<String> {
        self.written += 1;
        let name = format!("f{}", self.written);
        let bytes = noise(self.written, len);
        pool.fs()
            .edit(volume_named(pool, volume)?, Cost::Adds(len as u64), |txn| {
                let (inode, _) = txn.make(InodeNo::ROOT, Some(name.as_bytes()), new_inode(libc::S_IFREG))?;
                txn.write(inode, 0, &bytes)
            })?;
        self.now.get_mut(volume).unwrap().insert(name.clone(), bytes.into());
        self.allow_present_state();
        Ok(name)
    }

    /// Makes a new file in the main volume, with fsync.
    pub fn store(&mut self, pool: &Pool, len: usize) -> Result<String> {
        let name = self.write(pool, MAIN, len)?;
        self.sync(pool)?;
        Ok(name)
    }

    /// Writes the second half of a file in the main volume again as it is, which leaves it in two places.
    pub fn scatter(&self, pool: &Pool) -> Result<()> {
        let Some((name, bytes)) = self.now[MAIN].iter().max_by_key(|(_, bytes)| bytes.len()) else {
            return Ok(());
        };
        let volume = pool.fs().main_volume();
        let file = pool.fs().view(volume)?.resolve(name.as_bytes())?;
        pool.write_in(volume, file, bytes.len() / 2, &bytes[bytes.len() / 2..])
    }

    pub fn delete(&mut self, pool: &Pool, name: &str) -> Result<()> {
        pool.delete(name)?;
        self.now.get_mut(MAIN).unwrap().remove(name);
        self.allow_present_state();
        Ok(())
    }

    fn note_copy(&mut self, pool: &Pool, origin: &str, name: &str, outcome: Result<VolumeRecord>) -> Result<()> {
        if outcome.is_ok() || volume_named(pool, name).is_ok() {
            self.now.insert(name.into(), self.now[origin].clone());
            self.allow_present_state();
        }
        outcome?;
        self.acknowledge();
        Ok(())
    }

    /// Notes volumes that a receive has made or changed, at some time beside the user's own changes.
    pub fn note_received(&mut self, volumes: &State) {
        for mut state in self.allowed.clone() {
            state.extend(volumes.clone());
            self.allowed.push(state);
        }
        self.now.extend(volumes.clone());
    }

    /// Notes that a volume has been acknowledged as durable.
    pub fn expect_durable(&mut self, volume: &str) {
        self.allowed.retain(|state| state.contains_key(volume));
    }

    pub fn snapshot(&mut self, pool: &Pool, name: &str) -> Result<()> {
        let outcome = pool.fs().create_snapshot(Family::MAIN, name.as_bytes(), Maker::Person);
        self.note_copy(pool, MAIN, name, outcome)
    }

    pub fn clone_volume(&mut self, pool: &Pool, origin: &str, name: &str) -> Result<()> {
        let outcome = pool.fs().create_clone(volume_named(pool, origin)?, name.as_bytes());
        self.note_copy(pool, origin, name, outcome)
    }

    pub fn delete_volume(&mut self, pool: &Pool, name: &str) -> Result<()> {
        let outcome = pool.fs().delete_volume(volume_named(pool, name)?);
        if outcome.is_ok() || volume_named(pool, name).is_err() {
            self.now.remove(name);
            self.allow_present_state();
        }
        outcome?;
        self.acknowledge();
        Ok(())
    }

    /// Purges a file of the main volume's root from the snapshots, whose names begin with `s`.
    pub fn purge(&mut self, pool: &Pool, name: &str) -> Result<()> {
        let before = pool.fs().erasure().latest;
        let outcome = pool.ask(purge(&format!("/{name}")));
        let has_taken_effect = pool.fs().erasure().latest != before;
        if outcome.is_ok() || has_taken_effect {
            for (_, files) in self.now.iter_mut().filter(|(volume, _)| volume.starts_with('s')) {
                files.remove(name);
            }
            self.allow_present_state();
        }
        outcome?;
        if has_taken_effect {
            self.acknowledge();
        }
        Ok(())
    }

    /// Writes files until `bytes` are written, with no fsync.
    pub fn fill(&mut self, pool: &Pool, mut bytes: u64, file_bytes: u64) -> Result<()> {
        while bytes > 0 {
            self.write(pool, MAIN, bytes.min(file_bytes) as usize)?;
            bytes = bytes.saturating_sub(file_bytes);
        }
        Ok(())
    }

    /// Deletes every snapshot and clone, and all files but `kept` of them, with an fsync after each.
    pub fn clear_out(&mut self, pool: &Pool, kept: usize) -> Result<()> {
        let volumes: Vec<_> = self.now.keys().filter(|volume| *volume != MAIN).cloned().collect();
        for volume in volumes {
            self.delete_volume(pool, &volume)?;
        }
        let names: Vec<_> = self.now[MAIN].keys().skip(kept).cloned().collect();
        for name in names {
            self.delete(pool, &name)?;
            self.sync(pool)?;
        }
        Ok(())
    }
}
