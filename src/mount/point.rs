//! What is done to a mount point from outside the daemon: vetting it, remounting and unmounting.
//! Unmounting returns only once everything written is durable.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fuser::MountOption;
use rustix::mount::{MountFlags, UnmountFlags};

use super::attach;
use super::control::{Answer, Call, Client};
use crate::admin::open::config::PoolConfig;
use crate::admin::open::mounts::{self, Mount};
use crate::admin::pool::INDEX_DIR;
use crate::admin::request::Request;
use crate::backend::location::{Location, resolved_shard};
use crate::error::{Context, Error, Result};
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detach {
    UnlessBusy,
    /// At once. The filesystem lives on for those who are using it.
    Lazily,
    /// Failing the requests that are under way, for a daemon that does not answer.
    ByForce,
}

/// The mount at a path, which may be a bind mount of a directory in the pool.
fn find(mountpoint: &Path) -> Result<Mount> {
    let found = mounts::holding(mountpoint).filter(|(mount, inside)| *inside == mount.subdir);
    found
        .map(|(mount, _)| mount)
        .ok_or_else(|| Error::Invalid(format!("{} is not a shardfs mount", text::show(mountpoint))))
}

/// Makes a call. Returns whether a daemon was there to carry it out.
fn ask(mount: &Mount, call: &Call) -> Result<bool> {
    let Some(mut client) = Client::call(&mount.pool, call)? else {
        return Ok(false);
    };
    loop {
        match client.next()? {
            Some(Answer::Waiting | Answer::Progress(_)) => {}
            Some(Answer::Done(_)) => return Ok(true),
            Some(Answer::Failed(reason)) => return Err(reason.into()),
            Some(Answer::Closing) | None => return Ok(false),
        }
    }
}

/// Has the kernel start on the pages that programs have changed through shared mappings. This only saves time:
/// the daemon fetches those that are left, one at a time, and reports those that it cannot store.
pub fn hasten_write_back(mount: &Mount) {
    // The kernel forgets a page that is refused, so while the shards are away it is better left there.
    if ask(mount, &Call::CheckConfirmable) == Ok(true)
        && let Err(error) = fs::File::open(&mount.mountpoint).and_then(|root| Ok(rustix::fs::syncfs(root)?))
    {
        log::debug!("cannot sync {}: {error}", text::show(&mount.mountpoint));
    }
}

/// Resolves the mount point, and refuses one that would hide something the daemon needs.
pub fn vet(typed: &Path) -> Result<PathBuf> {
    let shown = text::show(typed);
    if let Some(mount) = mounts::at(typed) {
        match fs::metadata(typed).and_then(|_| Ok(rustix::fs::statvfs(typed)?)) {
            Err(error) if error.raw_os_error() == Some(libc::ENOTCONN) => detach(&mount.mountpoint, Detach::Lazily)?,
            _ => {
                return Err(Error::Busy(format!(
                    "the pool {} is already mounted at {shown}",
                    text::show(&mount.pool)
                )));
            }
        }
    }
    let mountpoint = typed
        .canonicalize()
        .context(format_args!("cannot use the mount point {shown}"))?;
    if !mountpoint.is_dir() {
        return Err(Error::Invalid(format!("the mount point {shown} is not a directory")));
    }
    Ok(mountpoint)
}

/// Refuses a mount point that would hide a part of the pool, or lies in one. Call it after the fork.
pub fn check_apart(pool_dir: &Path, config: &PoolConfig, mountpoint: &Path) -> Result<()> {
    let shown = text::show(mountpoint);
    let dirs = Location::parse_all(&config.shards)?.into_iter().filter_map(|shard| {
        if let Location::Dir(dir) = shard {
            Some(dir)
        } else {
            None
        }
    });
    let own = [(pool_dir.to_owned(), "pool"), (pool_dir.join(INDEX_DIR), "index")];
    for (dir, what) in dirs.map(|dir| (dir, "shard")).chain(own) {
        let real = resolved_shard(&dir);
        let hidden = real.starts_with(mountpoint)
            || (real != dir && dir.ancestors().any(|step| resolved_shard(step) == mountpoint));
        if hidden || (what != "pool" && mountpoint.starts_with(real)) {
            return Err(Error::Invalid(format!(
                "a mount at {shown} would hide the {what} {}, or lie in it; choose another place",
                text::show(&dir)
            )));
        }
    }
    Ok(())
}

/// Takes a mount out of the tree, as root or through `fusermount3`.
pub fn detach(mountpoint: &Path, how: Detach) -> Result<()> {
    let doing = format!("cannot unmount {}", text::show(mountpoint));
    let (flags, switches) = match how {
        Detach::UnlessBusy => (UnmountFlags::empty(), "-u"),
        Detach::Lazily => (UnmountFlags::DETACH, "-uz"),
        Detach::ByForce => (UnmountFlags::FORCE, "-u"),
    };
    match rustix::mount::unmount(mountpoint, flags) {
        Err(rustix::io::Errno::PERM) => {
            let mut command = Command::new("fusermount3");
            let output = command
                .arg(switches)
                .arg("--")
                .arg(mountpoint)
                .output()
                .context(&doing)?;
            if output.status.success() {
                Ok(())
            } else {
                Err(text::escape(output.stderr.trim_ascii())).context(doing)
            }
        }
        Err(rustix::io::Errno::BUSY) => {
            Err("it is busy: a program has a file or its working directory there").context(doing)
        }
        outcome => outcome.context(doing),
    }
}

/// Unmounts, and returns once the daemon has made everything durable and closed the pool.
pub fn unmount(mountpoint: &Path) -> Result<()> {
    let mount = find(mountpoint)?;
    let mut client = Client::call(&mount.pool, &Call::AwaitExit)?;
    match client.as_mut().map(Client::next).transpose()?.flatten() {
        Some(Answer::Failed(reason)) => return Err(reason.into()),
        Some(_) => {}
        None => client = None,
    }
    hasten_write_back(&mount);
    if client.is_none() {
        // A daemon that cannot be called, as when its pool directory has moved, still answers an fsync.
        let _ = fs::File::open(&mount.mountpoint).and_then(|root| root.sync_all());
    }
    detach(&mount.mountpoint, Detach::UnlessBusy)?;
    let Some(mut client) = client else { return Ok(()) };
    // The daemon stays for its other mounts, and for this one under a bind mount or in another mount namespace.
    if ask(&mount, &Call::Execute(Request::Sync)).context("unmounted, but the last changes are not safe yet")? {
        if mount.part.is_whole() && mount.subdir.as_os_str().is_empty() {
            log::warn!("everything is durable, but the pool is still mounted elsewhere, so its daemon stays");
        }
        return Ok(());
    }
    let last_word = client.next()?;
    client.await_exit();
    match last_word {
        Some(Answer::Done(_)) => Ok(()),
        Some(Answer::Failed(reason)) => Err(format!("unmounted, but the last changes are not safe: {reason}").into()),
        _ => Err(Error::Failed(
            "unmounted, but the daemon died before it had closed the pool".into(),
        )),
    }
}

/// Takes a mount away, even if it is busy.
pub fn withdraw(mountpoint: &Path) -> Result<()> {
    let mount = find(mountpoint)?;
    hasten_write_back(&mount);
    detach(&mount.mountpoint, Detach::UnlessBusy).or_else(|_| detach(&mount.mountpoint, Detach::Lazily))
}

/// Has another process `withdraw` the daemon's own mount: a daemon that is killed while it waits for itself can never
/// end. Returns whether the mount was still there, and has been taken.
pub fn withdraw_own(own: &Mount) -> bool {
    if !own.is_on_top() {
        return false;
    }
    let mut command = Command::new("/proc/self/exe");
    match command
        .arg0("shardfs")
        .args(["withdraw", "--"])
        .arg(&own.mountpoint)
        .stdin(Stdio::null())
        .status()
    {
        Ok(status) => status.success(),
        Err(error) => {
            log::warn!(
                "cannot start a process to unmount {}: {error}",
                text::show(&own.mountpoint)
            );
            detach(&own.mountpoint, Detach::Lazily).is_ok()
        }
    }
}

/// Changes the kernel's flags on a mount. Those not named stay as they are.
pub fn remount(mountpoint: &Path, read_only: bool, options: &[MountOption]) -> Result<()> {
    let (mount, doing) = (find(mountpoint)?, format!("cannot remount {}", text::show(mountpoint)));
    // statvfs and mount number these flags alike.
    let kept = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC | MountFlags::SYNCHRONOUS;
    let present = rustix::fs::statvfs(&mount.mountpoint).context(&doing)?.f_flag.bits();
    let present = MountFlags::from_bits_retain(present as u32) & kept;
    let mut flags = attach::apply(present, options);
    flags.set(MountFlags::RDONLY, read_only);
    if !read_only && mount.part.snapshot.is_some() {
        return Err("a snapshot cannot be changed").context(doing);
    }
    if !read_only {
        ask(&mount, &Call::CheckWritable).context(&doing)?;
    }
    rustix::mount::mount_remount(&mount.mountpoint, flags, "").context(&doing)?;
    if flags.contains(MountFlags::SYNCHRONOUS) != present.contains(MountFlags::SYNCHRONOUS) {
        let is_sync = flags.contains(MountFlags::SYNCHRONOUS);
        ask(
            &mount,
            &Call::Remounted {
                part: mount.part.clone(),
                is_sync,
            },
        )
        .context(&doing)?;
    }
    ask(&mount, &Call::Execute(Request::Sync)).map(drop)
}
