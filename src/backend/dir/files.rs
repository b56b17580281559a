//! Opens, keeps open and syncs the segment files of a directory shard.
//! A sync succeeds only if the file still has its name on the claimed shard, and that name is durable.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::handle::{Access, Handle};
use super::root::FileId;
use super::{DirBackend, not_absence};
use crate::guard::unlock;

/// Files kept open per shard, whatever the size of the pool.
const OPEN_FILES: usize = 24;

impl DirBackend {
    pub(super) fn open(&self, name: &str, access: Access) -> io::Result<Arc<Handle>> {
        let is_usable = |(open, handle): &&(String, Arc<Handle>)| open == name && handle.allows(access);
        if let Some((_, handle)) = self.state.lock().open.iter().rev().find(is_usable) {
            return Ok(handle.clone());
        }
        let file = match access {
            Access::Read => self.shard()?.open(name, OFlags::RDONLY)?,
            Access::ReadWrite => self.create(name)?,
        };
        let handle = Arc::new(Handle::new(file, access));
        let is_eviction_owed = self.state.lock().unevicted.contains(name);
        if is_eviction_owed {
            handle.evict();
            // Only now, or another reader could get ahead of the eviction.
            self.state.lock().unevicted.remove(name);
        }
        let Ok(mut state) = self.held() else {
            // A released shard can still be read, but keeps nothing open.
            return Ok(handle);
        };
        if access == Access::ReadWrite {
            state.unflushed_entries.insert(name.into());
            state.written.insert(name.into());
        }
        state.open.push_back((name.into(), handle.clone()));
        if state.open.len() > OPEN_FILES {
            let _closed_after_unlocking = state.open.pop_front();
            unlock(state);
        }
        Ok(handle)
    }

    pub(super) fn create(&self, name: &str) -> io::Result<File> {
        let root = self.shard()?;
        let _folders = self.folders.lock();
        root.create(name).map_err(not_absence)
    }

    pub(super) fn close(&self, name: &str) {
        self.state.lock().open.retain(|(open, ..)| open != name);
    }

    /// Closes the files that are open only because they were used lately.
    pub(super) fn close_recent(&self) {
        let _closed_after_unlocking = std::mem::take(&mut self.state.lock().open);
    }

    /// Closes a file that is about to be removed, and forgets its writes. Fails if the shard has been released.
    pub(super) fn forget(&self, name: &str) -> io::Result<()> {
        self.close(name);
        let mut state = self.held()?;
        let _closed_after_unlocking = [state.unflushed.remove(name), state.failed.remove(name)];
        state.unflushed_entries.remove(name);
        state.written.remove(name);
        unlock(state);
        Ok(())
    }

    pub(super) fn sync(&self, name: &str, file: &File) -> io::Result<()> {
        file.sync_data()?;
        // Looked for after the sync: a file that was deleted, or is on another disk by now, syncs just as well.
        let root = self.shard()?;
        if root.find(name)? != Some(FileId::of(file)?) {
            return Err(io::Error::other(format!("{name} was deleted while in use")));
        }
        if self.state.lock().unflushed_entries.contains(name) {
            root.flush_path_to(name)?;
            self.state.lock().unflushed_entries.remove(name);
        }
        Ok(())
    }

    /// Notes that a write or a flush failed. The page cache may now show bytes that the medium never got.
    pub(super) fn distrust(&self, name: &str, handle: &Arc<Handle>) {
        // A released shard keeps nothing open, and fails every flush as it is.
        if let Ok(mut state) = self.held() {
            state.failed.insert(name.into(), handle.clone());
        }
        self.close(name);
        handle.evict();
    }

    /// Opens a file that has no unflushed writes of this claim, in order to flush it.
    pub(super) fn open_to_flush(&self, name: &str) -> io::Result<Arc<Handle>> {
        match self.open(name, Access::Read) {
            Ok(handle) => {
                // A process that was killed may have written it, and flushed nothing.
                self.state.lock().unflushed_entries.insert(name.into());
                Ok(handle)
            }
            Err(error) if error.kind() == ErrorKind::NotFound && self.state.lock().written.contains(name) => {
                Err(io::Error::other(format!("{name} was deleted after it was written")))
            }
            Err(error) => Err(error),
        }
    }
}
