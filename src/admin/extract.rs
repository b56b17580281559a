//! Copies files out of a volume with no mount and no index, and carries on past damage.
//! Everything is made afresh below an open directory, so no name or link can lead outside DEST.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, IFlags, Mode, Timespec, Timestamps, XattrFlags};

use super::job::Job;
use crate::error::{Context, Dismiss, Error, Result};
use crate::flow::Flow;
use crate::fs::items::{DirEntry, FileFlags, Inode, InodeNo, Timestamp};
use crate::fs::view::View;
use crate::text;
use crate::wire::ensure;

const COPY_BYTES: u64 = 1 << 20;
/// Reading in these steps loses little more than the damaged pieces.
const SALVAGE_BYTES: usize = 4096;
const NAME_LIMIT: usize = 255;
const PARTIAL_SUFFIX: &str = ".partial";
/// How often the suffix is repeated in search of a name that is free.
const MOST_SUFFIXES: usize = 4;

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
    /// What to give it once it is full. `None` if that cannot be read, or it is a DEST that keeps its own.
    inode: Option<Inode>,
    path: Vec<u8>,
    pending: std::vec::IntoIter<DirEntry>,
}

impl Level {
    /// On the way to a chosen path, a directory gets just the one entry that leads on.
    fn narrowed_to(mut self, next_on_route: Option<DirEntry>) -> Self {
        if let Some(entry) = next_on_route {
            self.pending = vec![entry].into_iter();
        }
        self
    }
}

struct Copier<'a> {
    view: &'a View<'a>,
    job: &'a Job<'a>,
    dest: &'a Path,
    done: Extracted,
    /// Where each file with several links was first put.
    linked: HashMap<InodeNo, Vec<u8>>,
    /// The directories that have been made, so that a loop of them ends.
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

fn open_dir(path: &Path) -> Result<File> {
    OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW)
        .open(path)
        .context("cannot open it")
}

/// Reads a damaged range in small parts, and has zeros for those that cannot be read.
fn salvage(view: &View, number: InodeNo, start: u64, buffer: &mut [u8]) {
    let offsets = (start..).step_by(SALVAGE_BYTES);
    for (part, at) in buffer.chunks_mut(SALVAGE_BYTES).zip(offsets) {
        // The caller reports the file as damaged.
        if view.read(number, at, part).is_err() {
            part.fill(0);
        }
    }
}

impl<'a> Copier<'a> {
    fn new(view: &'a View<'a>, dest: &'a Path, job: &'a Job<'a>) -> Self {
        Self {
            view,
            job,
            dest,
            done: Extracted::default(),
            linked: HashMap::new(),
            entered: HashSet::from([InodeNo::ROOT]),
            flagged: Vec::new(),
        }
    }

    /// Where a path from the volume's root, which begins with a slash, is copied to.
    fn in_dest(&self, path: &[u8]) -> PathBuf {
        self.dest.join(OsStr::from_bytes(&path[1..]))
    }

    fn note_failure(&mut self, path: Vec<u8>, error: &Error) {
        self.done.failures.push((path, error.to_string()));
    }

    /// An owner, extended attributes and flags take privileges or support that DEST may lack, so a
    /// failure to set them is only counted.
    fn restore_metadata(&mut self, path: &Path, number: InodeNo, inode: &Inode) -> Result<()> {
        let has_owner = lchown(path, Some(inode.uid), Some(inode.gid)).is_ok();
        let mut is_complete = has_owner;
        for name in self.view.xattr_names(number)? {
            let value = self.view.xattr(number, &name)?.unwrap_or_default();
            if rustix::fs::lsetxattr(path, OsStr::from_bytes(&name), &value, XattrFlags::empty()).is_err() {
                is_complete = false;
            }
        }
        if inode.format() != libc::S_IFLNK {
            // Setuid under another owner would grant what the original did not.
            let mask = if has_owner { 0o7777 } else { 0o1777 };
            fs::set_permissions(path, Permissions::from_mode(inode.mode & mask)).context("cannot set its mode")?;
        }
        let times = Timestamps {
            last_access: timespec(inode.accessed),
            last_modification: timespec(inode.modified),
        };
        rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).context("cannot set its times")?;
        // Flags come last, since they may forbid any other change.
        let are_flags_due = inode.flags != FileFlags::NONE && (inode.is_dir() || inode.links == 1);
        if are_flags_due && set_flags(path, inode.flags).is_err() {
            is_complete = false;
        }
        if !is_complete {
            self.done.without_metadata += 1;
        }
        Ok(())
    }

    fn restore_flags_of_linked_files(&mut self) {
        for (path, flags) in &self.flagged {
            if set_flags(&self.in_dest(path), *flags).is_err() {
                self.done.without_metadata += 1;
            }
        }
    }

    /// Copies what can be read of a file's bytes, and leaves its holes as holes. Fails at the end if any could not.
    fn copy_bytes(&mut self, file: &File, number: InodeNo, size: u64) -> Result<()> {
        file.set_len(size).context("cannot write it")?;
        let view = self.view;
        let mut buffer = Vec::new();
        let mut damage = Ok(());
        view.extents(number, 0..size, |extent| {
            let end = extent.end().min(size);
            for start in (extent.start..end).step_by(COPY_BYTES as usize) {
                buffer.resize((end - start).min(COPY_BYTES) as usize, 0);
                if let Err(error) = view.read(number, start, &mut buffer) {
                    damage = Err(error);
                    salvage(view, number, start, &mut buffer);
                }
                file.write_all_at(&buffer, start).context("cannot write it")?;
                self.done.bytes += buffer.len() as u64;
                self.job.step(buffer.len() as u64)?;
            }
            Ok(Flow::GoOn)
        })?;
        damage
    }

    /// A name for what is left of a damaged file, which no other file in its directory has or will have.
    fn partial_name(&self, path: &Path, parent: InodeNo) -> Option<PathBuf> {
        let name = path.file_name()?.as_bytes();
        let stem = &name[..name.len().min(NAME_LIMIT - MOST_SUFFIXES * PARTIAL_SUFFIX.len())];
        for count in 1..=MOST_SUFFIXES {
            let name = [stem, &PARTIAL_SUFFIX.as_bytes().repeat(count)].concat();
            // If the lookup fails and the name does come later, that file is reported, and overwrites nothing.
            let is_in_volume = matches!(self.view.lookup(parent, &name), Ok(Some(_)));
            let partial = path.with_file_name(OsStr::from_bytes(&name));
            if !is_in_volume && partial.symlink_metadata().is_err() {
                return Some(partial);
            }
        }
        None
    }

    /// Renames a file with gaps, or else removes it, so that it cannot pass for the real one.
    /// Returns what to report about it.
    fn set_aside(&self, path: &Path, parent: InodeNo, cause: Error) -> Error {
        if let Some(partial) = self.partial_name(path, parent)
            && fs::rename(path, &partial).is_ok()
        {
            let name = text::show(partial.file_name().unwrap_or_default());
            return Error::Failed(format!("{cause}; what could be read is beside it, in {name}"));
        }
        fs::remove_file(path).ignore_because("the file is reported as not extracted whole");
        cause
    }

    fn copy_file(&mut self, path: &Path, parent: InodeNo, number: InodeNo, inode: &Inode) -> Result<()> {
        let file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .context("cannot make it")?;
        if let Err(cause) = self.copy_bytes(&file, number, inode.size) {
            return Err(self.set_aside(path, parent, cause));
        }
        Ok(())
    }

    /// Makes anything but a directory, with its contents.
    fn make(&mut self, target: &Path, parent: InodeNo, number: InodeNo, inode: &Inode) -> Result<()> {
        match inode.format() {
            libc::S_IFREG => self.copy_file(target, parent, number, inode),
            libc::S_IFLNK => {
                let link = self.view.read_link(number)?;
                symlink(OsStr::from_bytes(&link), target).context("cannot make it")
            }
            format => {
                let kind = FileType::from_raw_mode(format);
                rustix::fs::mknodat(CWD, target, kind, Mode::RUSR, inode.device.into()).context("cannot make it")
            }
        }
    }

    /// Copies anything but a directory, or links it to an earlier copy.
    fn copy_or_link(&mut self, target: &Path, parent: InodeNo, number: InodeNo, path: &[u8]) -> Result<()> {
        let inode = self.view.inode(number)?;
        // Where a link cannot be made, a second copy has the same bytes.
        if let Some(first) = self.linked.get(&number)
            && fs::hard_link(self.in_dest(first), target).is_ok()
        {
            return Ok(());
        }
        self.make(target, parent, number, &inode)?;
        self.restore_metadata(target, number, &inode)?;
        if inode.links > 1 {
            self.linked.insert(number, path.to_vec());
            if inode.flags != FileFlags::NONE {
                self.flagged.push((path.to_vec(), inode.flags));
            }
        }
        Ok(())
    }

    /// Opens `target`, to be filled with as many of directory `number`'s entries as can be read.
    fn enter(&mut self, target: &Path, number: InodeNo, path: Vec<u8>) -> Result<Level> {
        let dir = open_dir(target)?;
        let (entries, listing) = self.view.list(number);
        let mut damage = listing.err();
        let inode = match self.view.inode(number) {
            Ok(inode) => Some(inode),
            Err(error) => {
                damage = damage.or(Some(error));
                None
            }
        };
        if let Some(error) = damage {
            self.note_failure([&path[..], b"/"].concat(), &error);
        }
        Ok(Level {
            dir,
            number,
            inode,
            path,
            pending: entries.into_iter(),
        })
    }

    /// Opens DEST. It stands for the volume's root only if all of that is copied.
    fn enter_dest(&mut self, route: &[DirEntry]) -> Result<Level> {
        let dest = self.dest.join(".");
        if route.is_empty() {
            return self.enter(&dest, InodeNo::ROOT, Vec::new());
        }
        Ok(Level {
            dir: open_dir(&dest)?,
            number: InodeNo::ROOT,
            inode: None,
            path: Vec::new(),
            pending: Vec::new().into_iter(),
        })
    }

    /// Gives a directory its metadata. That waits until it is full, since filling it changes its times.
    fn leave(&mut self, level: Level) {
        if let Some(inode) = &level.inode
            && let Err(error) = self.restore_metadata(&within(&level.dir, b"."), level.number, inode)
        {
            self.note_failure(level.path, &error);
        }
    }

    /// Copies one entry of `parent`. A directory is made, and returned to be filled.
    fn copy(&mut self, parent: &Level, entry: &DirEntry, path: &[u8]) -> Result<Option<Level>> {
        let target = within(&parent.dir, &entry.name);
        if entry.is_dir() {
            let is_new = self.entered.insert(entry.inode);
            ensure(is_new, "directories form a loop")?;
            DirBuilder::new()
                .mode(0o700)
                .create(&target)
                .context("cannot make it")?;
            return self.enter(&target, entry.inode, path.to_vec()).map(Some);
        }
        self.copy_or_link(&target, parent.number, entry.inode, path)?;
        self.done.files += 1;
        Ok(None)
    }

    /// Copies the entries of `route`, and all that is below the last. Fails only if DEST cannot be opened.
    fn copy_tree(&mut self, route: Vec<DirEntry>) -> Result<()> {
        let top = self.enter_dest(&route)?;
        let mut route = route.into_iter();
        let mut stack = vec![top.narrowed_to(route.next())];
        while let Some(mut level) = stack.pop() {
            let Some(entry) = level.pending.next() else {
                self.leave(level);
                continue;
            };
            let path = [&level.path, b"/".as_slice(), &entry.name].concat();
            let outcome = self.copy(&level, &entry, &path);
            stack.push(level);
            match outcome {
                Ok(Some(below)) => stack.push(below.narrowed_to(route.next())),
                Ok(None) => {}
                Err(error) => self.note_failure(path, &error),
            }
        }
        Ok(())
    }
}

/// The entries that lead from the volume's root to `path`.
fn route_to(view: &View, path: &[u8]) -> Result<Vec<DirEntry>> {
    let names = path.split(|byte| *byte == b'/');
    let mut route = Vec::new();
    let mut dir = InodeNo::ROOT;
    for name in names.filter(|name| !name.is_empty() && *name != b".") {
        let Some((_, entry)) = view.lookup(dir, name)? else {
            return Err(Error::Invalid(format!("the pool has no {}", text::escape(path))));
        };
        dir = entry.inode;
        route.push(entry);
    }
    Ok(route)
}

/// Makes `dest`, or accepts it if it is empty.
fn make_dest(dest: &Path) -> Result<()> {
    let shown = text::show(dest);
    fs::create_dir_all(dest).context(format_args!("cannot make {shown}"))?;
    for entry in fs::read_dir(dest).context(format_args!("cannot read {shown}"))? {
        if let Some(entry) = entry.ok_because("every file is made afresh, so none that goes unseen is overwritten")
            && entry.file_name() != "lost+found"
        {
            return Err(Error::Invalid(format!(
                "{shown} is not empty; extract overwrites nothing"
            )));
        }
    }
    Ok(())
}

fn flush_filesystem(dir: &Path) -> io::Result<()> {
    Ok(rustix::fs::syncfs(File::open(dir)?)?)
}

/// Copies `only`, or the whole volume, to the same path below `dest`, which must be empty or absent.
pub fn extract(view: &View, only: &[u8], dest: &Path, job: &Job) -> Result<Extracted> {
    let route = route_to(view, only)?;
    make_dest(dest)?;
    let mut copier = Copier::new(view, dest, job);
    copier.copy_tree(route)?;
    copier.restore_flags_of_linked_files();
    flush_filesystem(dest).context(format_args!("cannot flush {}", text::show(dest)))?;
    Ok(copier.done)
}
