//! What is done to a mount point from outside the daemon: vetting it, remounting and unmounting.
//! Unmounting returns only once everything written is durable.

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fuser::MountOption;
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::attach;
use super::control::{Answer, Call, Client, NOT_UNDERSTOOD};
use crate::admin::open::config::PoolConfig;
use crate::admin::open::mounts::{self, Mount};
use crate::admin::pool::INDEX_DIR;
use crate::admin::request::Request;
use crate::backend::location::{Location, resolved_shard};
use crate::error::{Context, Dismiss, Error, Result};
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detach {
    UnlessBusy,
    /// At once. The filesystem lives on for those who are using it.
    Lazily,
    /// Failing the requests that are under way, for a daemon that does not answer.
    ByForce,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Withdrawal {
    Unmounted,
    /// The mount had gone or was covered, or the unmount failed.
    NotUnmounted,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Asked {
    CarriedOut,
    /// There is no daemon to call, or it is on its way out.
    NoDaemon,
}

/// A kind of directory that the daemon needs while the pool is mounted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Needed {
    Shard,
    Pool,
    Index,
}

/// The mount at a path, which may be a bind mount of a directory in the pool.
fn find(mountpoint: &Path) -> Result<Mount> {
    if let Some((mount, inside)) = mounts::holding(mountpoint)
        && inside == mount.subdir
    {
        return Ok(mount);
    }
    Err(Error::Invalid(format!(
        "{} is not a shardfs mount",
        text::show(mountpoint)
    )))
}

/// Makes a call to the mount's daemon, and waits for its outcome.
fn ask(mount: &Mount, call: &Call) -> Result<Asked> {
    let Some(mut client) = Client::call(&mount.pool, call)? else {
        return Ok(Asked::NoDaemon);
    };
    loop {
        match client.next()? {
            Some(Answer::Waiting | Answer::Progress(_)) => {}
            Some(Answer::Done(_)) => return Ok(Asked::CarriedOut),
            Some(Answer::Failed(reason)) => return Err(reason.into()),
            Some(Answer::Closing) | None => return Ok(Asked::NoDaemon),
        }
    }
}

/// Has the kernel start on the pages that programs have changed through shared mappings. This only saves time:
/// the daemon fetches those that are left, one at a time, and reports those that it cannot store.
pub fn hasten_write_back(mount: &Mount) {
    let should_sync = match ask(mount, &Call::CheckConfirmable) {
        Ok(asked) => asked == Asked::CarriedOut,
        // A daemon of the first release fetches no pages, so this is their only way to it.
        Err(error) if error.to_string().starts_with(NOT_UNDERSTOOD) => true,
        // The kernel forgets a page that is refused, so while the shards are away it is better left there.
        Err(error) => {
            log::debug!("mapped pages stay with the kernel for now: {error}");
            false
        }
    };
    if should_sync && let Err(error) = syncfs(&mount.mountpoint) {
        log::debug!("cannot sync {}: {error}", text::show(&mount.mountpoint));
    }
}

fn syncfs(mountpoint: &Path) -> io::Result<()> {
    rustix::fs::syncfs(File::open(mountpoint)?)?;
    Ok(())
}

/// An fsync of any file commits the whole pool.
fn fsync_root(mountpoint: &Path) -> io::Result<()> {
    File::open(mountpoint)?.sync_all()
}

/// Whether a mount has lost its daemon. Any other error leaves that open, so the mount is taken to be in use.
fn is_dead(mountpoint: &Path) -> bool {
    // The kernel may answer a stat from its cache, but never a statvfs.
    if let Err(error) = fs::metadata(mountpoint) {
        return error.raw_os_error() == Some(libc::ENOTCONN);
    }
    matches!(rustix::fs::statvfs(mountpoint), Err(Errno::NOTCONN))
}

/// Resolves the mount point. A dead mount of a pool there is cleared away, and a live one is refused.
pub fn vet(typed: &Path) -> Result<PathBuf> {
    let shown = text::show(typed);
    if let Some(mount) = mounts::at(typed) {
        if !is_dead(typed) {
            return Err(Error::Busy(format!(
                "the pool {} is already mounted at {shown}",
                text::show(&mount.pool)
            )));
        }
        detach(&mount.mountpoint, Detach::Lazily)?;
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
pub(super) fn check_apart(pool_dir: &Path, config: &PoolConfig, mountpoint: &Path) -> Result<()> {
    for shard in Location::parse_all(&config.shards)? {
        if let Location::Dir(dir) = shard {
            check_apart_from(&dir, Needed::Shard, mountpoint)?;
        }
    }
    check_apart_from(pool_dir, Needed::Pool, mountpoint)?;
    check_apart_from(&pool_dir.join(INDEX_DIR), Needed::Index, mountpoint)
}

fn check_apart_from(dir: &Path, needed: Needed, mountpoint: &Path) -> Result<()> {
    let real = resolved_shard(dir);
    let is_reached_through_it = || real != dir && dir.ancestors().any(|step| resolved_shard(step) == mountpoint);
    let would_hide = real.starts_with(mountpoint) || is_reached_through_it();
    // A mount point may lie in the pool directory itself.
    let would_intrude = needed != Needed::Pool && mountpoint.starts_with(&real);
    if !would_hide && !would_intrude {
        return Ok(());
    }
    let what = match needed {
        Needed::Shard => "shard",
        Needed::Pool => "pool",
        Needed::Index => "index",
    };
    Err(Error::Invalid(format!(
        "a mount at {} would hide the {what} {}, or lie in it; choose another place",
        text::show(mountpoint),
        text::show(dir)
    )))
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
        Err(Errno::PERM) => {
            let output = Command::new("fusermount3")
                .args([switches, "--"])
                .arg(mountpoint)
                .output()
                .context(&doing)?;
            if output.status.success() {
                Ok(())
            } else {
                Err(text::escape(output.stderr.trim_ascii())).context(doing)
            }
        }
        Err(Errno::BUSY) => Err("it is busy: a program has a file or its working directory there").context(doing),
        outcome => outcome.context(doing),
    }
}

/// Detaches a mount in the way given, and lazily if that fails.
pub fn detach_even_if_busy(mountpoint: &Path, first: Detach) -> Result<()> {
    if detach(mountpoint, first).is_ok() {
        return Ok(());
    }
    // Whatever was wrong, other than a busy mount, is met again here and reported.
    detach(mountpoint, Detach::Lazily)
}

/// Unmounts, and returns once the daemon has made everything durable and closed the pool.
pub fn unmount(mountpoint: &Path) -> Result<()> {
    let mount = find(mountpoint)?;
    // This call comes first, because after the unmount the daemon may be gone before it could be asked.
    let watcher = watch_daemon(&mount)?;
    hasten_write_back(&mount);
    let Some(watcher) = watcher else {
        return unmount_without_socket(&mount);
    };
    detach(&mount.mountpoint, Detach::UnlessBusy)?;
    // The daemon stays for its other mounts, and for this one under a bind mount or in another mount namespace.
    let synced =
        ask(&mount, &Call::Execute(Request::Sync)).context("unmounted, but the last changes are not safe yet")?;
    if synced == Asked::NoDaemon {
        return await_close(watcher);
    }
    if mount.part.is_whole() && mount.subdir.as_os_str().is_empty() {
        log::warn!("everything is durable, but the pool is still mounted elsewhere, so its daemon stays");
    }
    Ok(())
}

/// A connection on which the daemon will say how the pool has closed, if the daemon can be called.
fn watch_daemon(mount: &Mount) -> Result<Option<Client>> {
    let Some(mut client) = Client::call(&mount.pool, &Call::AwaitExit)? else {
        return Ok(None);
    };
    match client.next()? {
        Some(Answer::Failed(reason)) => Err(reason.into()),
        Some(_) => Ok(Some(client)),
        None => Ok(None),
    }
}

/// A daemon that cannot be called, as when its pool directory has moved, still answers an fsync.
fn unmount_without_socket(mount: &Mount) -> Result<()> {
    let synced = fsync_root(&mount.mountpoint);
    detach(&mount.mountpoint, Detach::UnlessBusy)?;
    check_last_sync(synced)
}

/// Fails if a daemon has answered that it could not commit, which it always does with EIO.
fn check_last_sync(synced: io::Result<()>) -> Result<()> {
    match synced {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {
            Err(error).context("unmounted, but the last changes may not be safe; the daemon's log says why")
        }
        other => {
            other.ignore_because("a mount that is dead, or closed to this user, must go all the same");
            Ok(())
        }
    }
}

fn await_close(mut watcher: Client) -> Result<()> {
    let last_answer = watcher.next()?;
    watcher.await_exit();
    match last_answer {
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
    detach_even_if_busy(&mount.mountpoint, Detach::UnlessBusy)
}

/// Has another process `withdraw` the daemon's own mount: a daemon that is killed while it waits for itself can never
/// end.
pub(super) fn withdraw_own(own: &Mount) -> Withdrawal {
    if !own.is_on_top() {
        return Withdrawal::NotUnmounted;
    }
    let ran = Command::new("/proc/self/exe")
        .arg0("shardfs")
        .args(["withdraw", "--"])
        .arg(&own.mountpoint)
        .stdin(Stdio::null())
        .status();
    match ran {
        Ok(status) if status.success() => Withdrawal::Unmounted,
        Ok(_) => Withdrawal::NotUnmounted,
        Err(error) => {
            log::warn!(
                "cannot start a process to unmount {}: {error}",
                text::show(&own.mountpoint)
            );
            if let Err(error) = detach(&own.mountpoint, Detach::Lazily) {
                log::warn!("{error}");
                return Withdrawal::NotUnmounted;
            }
            Withdrawal::Unmounted
        }
    }
}

/// Changes the kernel's flags on a mount. Those not named stay as they are.
pub fn remount(mountpoint: &Path, access: Access, options: &[MountOption]) -> Result<()> {
    let mount = find(mountpoint)?;
    let doing = format!("cannot remount {}", text::show(mountpoint));
    let present = kept_flags(&mount.mountpoint).context(&doing)?;
    let mut flags = attach::apply(present, options);
    match access {
        Access::ReadOnly => flags.insert(MountFlags::RDONLY),
        Access::ReadWrite => {
            if mount.part.snapshot.is_some() {
                return Err("a snapshot cannot be changed").context(doing);
            }
            ask(&mount, &Call::CheckWritable).context(&doing)?;
        }
    }
    rustix::mount::mount_remount(&mount.mountpoint, flags, "").context(&doing)?;
    let is_sync = flags.contains(MountFlags::SYNCHRONOUS);
    if is_sync != present.contains(MountFlags::SYNCHRONOUS) {
        let part = mount.part.clone();
        ask(&mount, &Call::Remounted { part, is_sync }).context(&doing)?;
    }
    ask(&mount, &Call::Execute(Request::Sync))?;
    Ok(())
}

/// The flags of a mount that a remount keeps unless it names them. statvfs and mount number these alike.
fn kept_flags(mountpoint: &Path) -> io::Result<MountFlags> {
    let kept = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC | MountFlags::SYNCHRONOUS;
    let present = rustix::fs::statvfs(mountpoint)?.f_flag.bits();
    Ok(MountFlags::from_bits_retain(present as u32) & kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unmount_reports_a_failed_commit_but_not_a_dead_daemon() {
        let after = |errno| check_last_sync(Err(io::Error::from_raw_os_error(errno)));
        assert!(after(libc::EIO).unwrap_err().to_string().contains("may not be safe"));
        for errno in [libc::ENOTCONN, libc::ECONNABORTED, libc::EACCES] {
            assert_eq!(after(errno), Ok(()));
        }
        assert_eq!(check_last_sync(Ok(())), Ok(()));
    }
}
