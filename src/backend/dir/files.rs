//! Opens, keeps open and syncs the segment files of a directory shard.
//! A sync succeeds only if the file still has its name on the claimed shard, and that name is durable.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::handle::Handle;
use super::root::FileId;
use super::{DirBackend, not_absence};

/// Files kept open per shard, whatever the size of the pool.
const OPEN_FILES: usize = 24;

impl DirBackend {
    pub(super) fn open(&self, name: &str, write: bool) -> io::Result<Arc<Handle>> {
        let usable = |(open, handle): &&(String, Arc<Handle>)| open == name && (handle.writable || !write);
        if let Some((_, handle)) = self.state.lock().open.iter().rev().find(usable) {
            return Ok(handle.clone());
        }
        let file = if write {
            self.create(name)?
        } else {
            self.shard()?.open(name, OFlags::RDONLY)?
        };
        let handle = Arc::new(Handle::new(file, write));
        let Ok(mut state) = self.held() else { return Ok(handle) };
        if write {
            state.unlinked.insert(name.into());
            state.written.insert(name.into());
        }
        state.open.push_back((name.into(), handle.clone()));
        let _closed_after_unlocking = (state.open.len() > OPEN_FILES).then(|| state.open.pop_front());
        drop(state);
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

    pub(super) fn sync(&self, name: &str, file: &File) -> io::Result<()> {
        file.sync_data()?;
        let root = self.shard()?;
        if root.find(name)? != Some(FileId::of(file)?) {
            return Err(io::Error::other(format!("{name} was deleted while in use")));
        }
        if self.state.lock().unlinked.contains(name) {
            root.flush_path_to(name)?;
            self.state.lock().unlinked.remove(name);
        }
        Ok(())
    }

    /// Notes that a write or a flush failed. The page cache may now show bytes that the medium never got.
    pub(super) fn distrust(&self, name: &str, handle: &Arc<Handle>, error: io::Error) -> io::Error {
        if let Ok(mut state) = self.held() {
            state.failed.insert(name.into(), handle.clone());
        }
        self.close(name);
        handle.evict();
        not_absence(error)
    }

    /// Opens a file that has no unflushed writes of this claim, in order to flush it.
    pub(super) fn open_to_flush(&self, name: &str) -> io::Result<Arc<Handle>> {
        match self.open(name, false) {
            Ok(handle) => {
                // A process that was killed may have written it, and flushed nothing.
                self.state.lock().unlinked.insert(name.into());
                Ok(handle)
            }
            Err(error) if error.kind() == ErrorKind::NotFound && self.state.lock().written.contains(name) => {
                Err(io::Error::other(format!("{name} was deleted after it was written")))
            }
            Err(error) => Err(error),
        }
    }
}
