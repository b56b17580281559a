//! Copies files out of a volume with no mount and no index, and carries on past damage.
//! Everything is made afresh below an open directory, so no name or link can lead outside DEST.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, IFlags, Mode, Timespec, Timestamps, XattrFlags};

use super::job::Job;
use crate::error::{Context, Error, Result};
use crate::fs::items::{DirEntry, FileFlags, Inode, InodeNo, Timestamp};
use crate::fs::view::View;
use crate::text;

const COPY_BYTES: u64 = 1 << 20;
/// Reading in these steps loses little more than the damaged pieces.
const SALVAGE_BYTES: usize = 4096;
const NAME_LIMIT: usize = 255;
const PARTIAL_SUFFIX: &str = ".partial";

#[derive(Debug, Default)]
pub struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// What could not be copied whole: its path, and why.
    pub failures: Vec<(Vec<u8>, String)>,
    /// Files whose owner, extended attributes or flags could not be set.
    pub without_metadata: u64,
}

/// A directory that is being filled.
struct Level {
    dir: File,
    number: InodeNo,
    inode: Option<(InodeNo, Inode)>,
    path: Vec<u8>,
    pending: std::vec::IntoIter<DirEntry>,
}

struct Copier<'a> {
    view: &'a View<'a>,
    job: &'a Job<'a>,
    dest: &'a Path,
    done: Extracted,
    /// Where each file with several links was first put.
    linked: HashMap<InodeNo, Vec<u8>>,
    entered: HashSet<InodeNo>,
    /// Files with several links and flags. The flags would forbid the later links, so they are set last.
    flagged: Vec<(Vec<u8>, FileFlags)>,
}

/// A path to `name` in an open directory, however deep that lies.
fn within(dir: &File, name: &[u8]) -> PathBuf {
    Path::new("/proc/self/fd")
        .join(dir.as_raw_fd().to_string())
        .join(OsStr::from_bytes(name))
}

fn timespec(time: Timestamp) -> Timespec {
    Timespec {
        tv_sec: time.seconds,
        tv_nsec: time.nanos.min(999_999_999).into(),
    }
}

fn set_flags(path: &Path, flags: FileFlags) -> io::Result<()> {
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)?;
    let present = rustix::fs::ioctl_getflags(&file)?;
    Ok(rustix::fs::ioctl_setflags(
        &file,
        present | IFlags::from_bits_retain(flags.0 & FileFlags::ALL.0),
    )?)
}

impl Copier<'_> {
    fn restore_metadata(&mut self, path: &Path, number: InodeNo, inode: &Inode) -> Result<()> {
        let owned = std::os::unix::fs::lchown(path, Some(inode.uid), Some(inode.gid)).is_ok();
        let mut complete = owned;
        for name in self.view.xattr_names(number)? {
            let value = self.view.xattr(number, &name)?.unwrap_or_default();
            complete &= rustix::fs::lsetxattr(path, OsStr::from_bytes(&name), &value, XattrFlags::empty()).is_ok();
        }
        if inode.format() != libc::S_IFLNK {
            // Setuid under another owner would grant what the original did not.
            fs::set_permissions(
                path,
                Permissions::from_mode(inode.mode & if owned { 0o7777 } else { 0o1777 }),
            )
            .context("cannot set its mode")?;
        }
        let times = Timestamps {
            last_access: timespec(inode.accessed),
            last_modification: timespec(inode.modified),
        };
        rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).context("cannot set its times")?;
        if inode.flags != FileFlags::NONE && (inode.is_dir() || inode.links == 1) {
            complete &= set_flags(path, inode.flags).is_ok();
        }
        self.done.without_metadata += u64::from(!complete);
        Ok(())
    }

    /// Copies what can be read of a file's bytes, and leaves its holes as holes.
    fn copy_bytes(&mut self, file: &File, number: InodeNo, size: u64) -> Result<()> {
        file.set_len(size).context("cannot write it")?;
        let (view, mut buffer, mut damage) = (self.view, Vec::new(), Ok(()));
        view.extents(number, 0..size, |extent| {
            for start in (extent.start..extent.end().min(size)).step_by(COPY_BYTES as usize) {
                buffer.resize((extent.end().min(size) - start).min(COPY_BYTES) as usize, 0);
                if let Err(error) = view.read(number, start, &mut buffer) {
                    damage = Err(error);
                    let parts = buffer.chunks_mut(SALVAGE_BYTES).zip((start..).step_by(SALVAGE_BYTES));
                    parts.for_each(|(part, at)| view.read(number, at, part).map_or_else(|_| part.fill(0), drop));
                }
                file.write_all_at(&buffer, start).context("cannot write it")?;
                self.done.bytes += buffer.len() as u64;
                self.job.step(buffer.len() as u64)?;
            }
            Ok(true)
        })?;
        damage
    }

    /// A name for what is left of a damaged file, which no other file in its directory has or will have.
    fn partial_name(&self, path: &Path, parent: InodeNo) -> Option<PathBuf> {
        let name = path.file_name()?.as_bytes();
        let stem = &name[..name.len().min(NAME_LIMIT - 4 * PARTIAL_SUFFIX.len())];
        let names = (1..=4).map(|count| [stem, &PARTIAL_SUFFIX.as_bytes().repeat(count)].concat());
        let mut unused = names.filter(|name| !matches!(self.view.lookup(parent, name), Ok(Some(_))));
        unused.find_map(|name| {
            Some(path.with_file_name(OsStr::from_bytes(&name))).filter(|path| path.symlink_metadata().is_err())
        })
    }

    fn copy_file(&mut self, path: &Path, parent: InodeNo, number: InodeNo, inode: &Inode) -> Result<()> {
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .context("cannot make it")?;
        self.copy_bytes(&file, number, inode.size).map_err(|error| {
            // A file with gaps must not pass for the real one.
            let Some(partial) = self
                .partial_name(path, parent)
                .filter(|partial| fs::rename(path, partial).is_ok())
            else {
                let _ = fs::remove_file(path);
                return error;
            };
            let name = text::show(partial.file_name().unwrap_or_default());
            Error::Failed(format!("{error}; what could be read is beside it, in {name}"))
        })
    }

    fn enter(&mut self, dir: &Path, number: Option<InodeNo>, path: Vec<u8>) -> Result<Level> {
        let dir = OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW)
            .open(dir)
            .context("cannot open it")?;
        let (entries, listing) = number.map_or((Vec::new(), Ok(())), |number| self.view.list(number));
        let inode = number
            .map(|number| self.view.inode(number).map(|inode| (number, inode)))
            .transpose();
        self.done.failures.extend(
            listing
                .err()
                .or(inode.clone().err())
                .map(|error| ([&path[..], b"/"].concat(), error.to_string())),
        );
        Ok(Level {
            dir,
            number: number.unwrap_or(InodeNo::ROOT),
            inode: inode.unwrap_or_default(),
            path,
            pending: entries.into_iter(),
        })
    }

    /// Copies one entry. A directory is made, and returned to be filled.
    fn copy(&mut self, target: &Path, parent: InodeNo, entry: &DirEntry, path: &[u8]) -> Result<Option<Level>> {
        if entry.is_dir() {
            crate::wire::ensure(self.entered.insert(entry.inode), "directories form a loop")?;
            DirBuilder::new().mode(0o700).create(target).context("cannot make it")?;
            return self.enter(target, Some(entry.inode), path.to_vec()).map(Some);
        }
        let inode = self.view.inode(entry.inode)?;
        let first = self
            .linked
            .get(&entry.inode)
            .map(|first| self.dest.join(OsStr::from_bytes(&first[1..])));
        if first.is_none_or(|first| fs::hard_link(first, target).is_err()) {
            match inode.format() {
                libc::S_IFREG => self.copy_file(target, parent, entry.inode, &inode)?,
                libc::S_IFLNK => {
                    std::os::unix::fs::symlink(OsStr::from_bytes(&self.view.read_link(entry.inode)?), target)
                        .context("cannot make it")?
                }
                format => rustix::fs::mknodat(
                    CWD,
                    target,
                    FileType::from_raw_mode(format),
                    Mode::RUSR,
                    inode.device.into(),
                )
                .context("cannot make it")?,
            }
            self.restore_metadata(target, entry.inode, &inode)?;
            if inode.links > 1 {
                self.linked.insert(entry.inode, path.to_vec());
                self.flagged
                    .extend((inode.flags != FileFlags::NONE).then(|| (path.to_vec(), inode.flags)));
            }
        }
        self.done.files += 1;
        Ok(None)
    }
}

/// Copies `only`, or the whole volume, to the same path below `dest`, which must be empty or absent.
pub fn extract(view: &View, only: &[u8], dest: &Path, job: &Job) -> Result<Extracted> {
    let shown = text::show(dest);
    let mut route = Vec::new();
    for name in only
        .split(|byte| *byte == b'/')
        .filter(|name| !name.is_empty() && *name != b".")
    {
        let found = view.lookup(route.last().map_or(InodeNo::ROOT, |entry: &DirEntry| entry.inode), name)?;
        route.push(
            found
                .ok_or_else(|| Error::Invalid(format!("the pool has no {}", text::escape(only))))?
                .1,
        );
    }
    fs::create_dir_all(dest).context(format_args!("cannot make {shown}"))?;
    let occupied = |entry: io::Result<fs::DirEntry>| entry.is_ok_and(|entry| entry.file_name() != "lost+found");
    if fs::read_dir(dest)
        .context(format_args!("cannot read {shown}"))?
        .any(occupied)
    {
        return Err(Error::Invalid(format!(
            "{shown} is not empty; extract overwrites nothing"
        )));
    }
    let mut copier = Copier {
        view,
        job,
        dest,
        done: Extracted::default(),
        linked: HashMap::new(),
        flagged: Vec::new(),
        entered: HashSet::from([InodeNo::ROOT]),
    };
    let mut stack = vec![copier.enter(&dest.join("."), route.is_empty().then_some(InodeNo::ROOT), Vec::new())?];
    while let Some(depth) = stack.len().checked_sub(1) {
        let level = &mut stack[depth];
        // On the way to `only`, each directory gets just the one entry that leads on.
        if let Some(next) = route.get_mut(depth).filter(|next| !next.name.is_empty()) {
            level.pending = vec![DirEntry {
                name: std::mem::take(&mut next.name),
                ..*next
            }]
            .into_iter();
        }
        let (path, outcome) = match level.pending.next() {
            Some(entry) => {
                let path = [&level.path, b"/".as_slice(), &entry.name].concat();
                let outcome = copier.copy(&within(&level.dir, &entry.name), level.number, &entry, &path);
                (path, outcome.map(|entered| stack.extend(entered)))
            }
            None => {
                let restored = level.inode.map_or(Ok(()), |(number, inode)| {
                    copier.restore_metadata(&within(&level.dir, b"."), number, &inode)
                });
                (stack.pop().map(|level| level.path).unwrap_or_default(), restored)
            }
        };
        copier
            .done
            .failures
            .extend(outcome.err().map(|error| (path, error.to_string())));
    }
    for (path, flags) in copier.flagged {
        copier.done.without_metadata += u64::from(set_flags(&dest.join(OsStr::from_bytes(&path[1..])), flags).is_err());
    }
    File::open(dest)
        .and_then(|dest| Ok(rustix::fs::syncfs(dest)?))
        .context(format_args!("cannot flush {shown}"))?;
    Ok(copier.done)
}
