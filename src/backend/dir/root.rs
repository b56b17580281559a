//! The directory at a shard's path, held open for one request. Every name is resolved inside it, so a
//! label and the file beside it come from the same disk, however mounts change meanwhile.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat, StatVfs, StatxFlags};
use rustix::io::Errno;

use crate::backend::workers::note_progress;
use crate::backend::{LABEL_FILES, SEGMENT_DIR};
use crate::error::Dismiss;

const FREEING_PAUSE: Duration = Duration::from_millis(5);
const FREEING_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileId {
    pub device: u64,
    inode: u64,
}

impl FileId {
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(rustix::fs::fstat(file)?.into())
    }
}

impl From<Stat> for FileId {
    fn from(stat: Stat) -> Self {
        Self {
            device: stat.st_dev,
            inode: stat.st_ino,
        }
    }
}

pub struct Root(OwnedFd);

/// The folders between a file and the root, innermost first.
fn folders_of(name: &str) -> impl Iterator<Item = &Path> {
    Path::new(name)
        .ancestors()
        .skip(1)
        .take_while(|folder| !folder.as_os_str().is_empty())
}

impl Root {
    pub fn at(path: &Path) -> io::Result<Self> {
        match rustix::fs::open(path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()) {
            Ok(directory) => Ok(Self(directory)),
            // These are this host's troubles, and say nothing of the disk.
            Err(errno @ (Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => Err(errno.into()),
            Err(errno) => Err(io::Error::new(
                ErrorKind::NotConnected,
                format!("cannot open the directory: {errno}"),
            )),
        }
    }

    pub fn id(&self) -> io::Result<FileId> {
        Ok(rustix::fs::fstat(&self.0)?.into())
    }

    pub fn stats(&self) -> io::Result<StatVfs> {
        Ok(rustix::fs::fstatvfs(&self.0)?)
    }

    /// Syncs the filesystem, and waits while its free space rises. Other programs' writes can make a sync
    /// take any time, so it is waited for only so long.
    pub fn hasten_freeing(&self) -> io::Result<()> {
        let directory = self.open(".", OFlags::DIRECTORY)?;
        let began = Instant::now();
        let mut free = self.stats()?.f_bavail;
        let sync = thread::Builder::new().name("shard-sync".into()).spawn(move || {
            rustix::fs::syncfs(directory)
                .ignore_because("this sync only frees room, and each file's flush reports its own errors");
        })?;
        loop {
            let was_over = sync.is_finished();
            thread::sleep(FREEING_PAUSE);
            note_progress();
            let free_now = self.stats()?.f_bavail;
            if was_over && free_now <= free {
                return Ok(());
            }
            free = free_now;
            if began.elapsed() > FREEING_TIME {
                return Err(ErrorKind::TimedOut.into());
            }
        }
    }

    /// The number of its line in the mount table, on kernels that tell.
    pub fn mount_id(&self) -> Option<u64> {
        let found = rustix::fs::statx(&self.0, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID)
            .ok_because("the directory's own device number will do")?;
        (found.stx_mask & StatxFlags::MNT_ID.bits() != 0).then_some(found.stx_mnt_id)
    }

    pub fn stat(&self, name: &str) -> io::Result<Stat> {
        Ok(rustix::fs::statat(&self.0, name, AtFlags::empty())?)
    }

    pub fn find(&self, name: &str) -> io::Result<Option<FileId>> {
        match rustix::fs::statat(&self.0, name, AtFlags::empty()) {
            Ok(stat) => Ok(Some(stat.into())),
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The label files that answer. It is empty only if both are known to be absent.
    pub fn labels(&self) -> io::Result<Vec<FileId>> {
        let mut labels = Vec::new();
        let mut failure = None;
        for name in LABEL_FILES {
            match self.find(name) {
                Ok(Some(label)) => labels.push(label),
                Ok(None) => {}
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure
            && labels.is_empty()
        {
            return Err(io::Error::new(
                ErrorKind::NotConnected,
                format!("cannot look for its label: {error}"),
            ));
        }
        // One label tells which shard this is. The other's failure shows when it is read.
        Ok(labels)
    }

    pub fn open(&self, name: impl AsRef<Path>, flags: OFlags) -> io::Result<File> {
        Ok(rustix::fs::openat(&self.0, name.as_ref(), flags | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Opens a file for reading and writing, and makes it and its folders if need be.
    pub fn create(&self, name: &str) -> io::Result<File> {
        let folders: Vec<_> = folders_of(name).collect();
        for folder in folders.into_iter().rev() {
            match rustix::fs::mkdirat(&self.0, folder, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        self.open(name, OFlags::RDWR | OFlags::CREATE)
    }

    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.0, from, &self.0, to)?)
    }

    /// Makes durable every directory entry on the way to a file.
    pub fn flush_path_to(&self, name: &str) -> io::Result<()> {
        for folder in folders_of(name) {
            self.open(folder, OFlags::DIRECTORY)?.sync_all()?;
        }
        self.open(".", OFlags::DIRECTORY)?.sync_all()
    }

    /// Removes a file, and the folders that this leaves empty. An absent file is no error.
    pub fn remove(&self, name: &str) -> io::Result<()> {
        match rustix::fs::unlinkat(&self.0, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => {}
            Err(errno) => return Err(errno.into()),
        }
        for folder in folders_of(name) {
            match rustix::fs::unlinkat(&self.0, folder, AtFlags::REMOVEDIR) {
                Ok(()) | Err(Errno::NOTEMPTY) => {}
                Err(errno) => log::debug!("cannot remove a folder of {name}, but an empty one does no harm: {errno}"),
            }
        }
        Ok(())
    }

    pub fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        self.walk(self.open(".", OFlags::DIRECTORY)?, Path::new(""), &mut names)?;
        Ok(names)
    }

    fn walk(&self, directory: File, folder: &Path, names: &mut Vec<String>) -> io::Result<()> {
        for entry in Dir::new(directory)? {
            let entry = entry?;
            note_progress();
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let path = folder.join(name);
            if name == "." || name == ".." || path == Path::new("lost+found") {
                continue;
            }
            if path.starts_with(SEGMENT_DIR) && matches!(entry.file_type(), FileType::Directory | FileType::Unknown) {
                match self.open(&path, OFlags::DIRECTORY) {
                    Ok(inner) => {
                        self.walk(inner, &path, names)?;
                        continue;
                    }
                    // Its last file has just been removed.
                    Err(error) if error.kind() == ErrorKind::NotFound => continue,
                    // Some filesystems do not say in a listing what an entry is.
                    Err(error) if error.kind() == ErrorKind::NotADirectory => {}
                    Err(error) => return Err(error),
                }
            }
            names.push(path.to_string_lossy().into_owned());
        }
        Ok(())
    }
}
