//! The mount and unmount commands. A new mount joins the pool's daemon if it has one, and otherwise starts one.
//! Of two that start at the same time, the one that loses the pool's lock joins the other.

use super::args::{MountArgs, UnmountArgs};
use super::{exit, print};
use crate::admin::open::home::Home;
use crate::admin::open::lock;
use crate::admin::open::mounts::{self, Part};
use crate::admin::open::options::OpenOptions;
use crate::backend::Claim;
use crate::backend::location::absolute;
use crate::error::{Error, Result};
use crate::mount::attach::{Blkdev, MountSpec};
use crate::mount::daemon;
use crate::mount::join::{Joined, join};
use crate::mount::point::{self, Access, Detach};
use crate::stripe::reader::Verify;
use crate::text;

pub fn mount(args: MountArgs) -> Result<u8> {
    let args = match args.resolve() {
        Ok(args) => args,
        Err(usage) => {
            print::complain(&Error::Invalid(usage));
            return Ok(exit::USAGE);
        }
    };
    if args.fake {
        return Ok(exit::DONE);
    }
    if args.remount {
        let access = if args.read_only {
            Access::ReadOnly
        } else {
            Access::ReadWrite
        };
        point::remount(&args.mountpoint, access, &args.kernel)?;
    } else {
        make_mount(&args)?;
    }
    Ok(exit::DONE)
}

fn make_mount(args: &MountArgs) -> Result<()> {
    let mut spec = spec_of(args)?;
    spec.check_rights()?;
    spec.mountpoint = match point::vet(&args.mountpoint) {
        Err(Error::Busy(_)) if is_repeated_by_mount_all(args, &spec) => return Ok(()),
        vetted => vetted?,
    };
    if join(&spec)? == Joined::Yes {
        return Ok(());
    }
    let started = start_daemon(args, &spec);
    // Another mount of the pool may have been started at the same time, as at boot.
    if matches!(started, Err(Error::Busy(_))) && join(&spec)? == Joined::Yes {
        return Ok(());
    }
    started
}

fn spec_of(args: &MountArgs) -> Result<MountSpec> {
    Ok(MountSpec {
        pool_dir: absolute(&args.pool)?,
        mountpoint: args.mountpoint.clone(),
        part: Part {
            clone: args.clone.as_deref().map(text::from_os_str),
            snapshot: args.snapshot.as_deref().map(text::from_os_str),
        },
        read_only: args.read_only,
        allow_other: args.allow_other,
        show_snapshots: args.show_snapshots,
        blkdev: args.blkdev.unwrap_or(Blkdev::No),
        foreground: args.foreground,
        lingers: args.linger,
        kernel: args.kernel.clone(),
    })
}

/// `mount -a` cannot tell that a snapshot or a clone is mounted, since its source is not the pool's alone.
fn is_repeated_by_mount_all(args: &MountArgs, spec: &MountSpec) -> bool {
    args.helper && !spec.part.is_whole() && mounts::at(&args.mountpoint).is_some_and(|mount| spec.is_shown_by(&mount))
}

fn start_daemon(args: &MountArgs, spec: &MountSpec) -> Result<()> {
    let home = Home::read(&args.pool, args.passphrase_file.as_deref())?;
    let mut open = OpenOptions::new(choose_claim(args));
    open.verify = if args.verify_all {
        Verify::WholeStripes
    } else {
        Verify::WhatIsRead
    };
    open.accept_rollback = args.accept_rollback;
    open.cache_bytes = args.cache.unwrap_or(open.cache_bytes);
    open.cache_dir = args.cache_dir.clone();
    open.transport.timeout = args.shard_timeout.unwrap_or(open.transport.timeout);
    open.transport.patience = args.wait_for_shards.unwrap_or_default();
    daemon::mount(home, &open, spec)
}

/// The daemon of a snapshot's mount may write, so that it can serve commands and other mounts.
/// It does without that where a write would lock the pool's owner out.
fn choose_claim(args: &MountArgs) -> Claim {
    if args.read_only {
        return Claim::Read;
    }
    if let Err(risk) = lock::check_same_writer(&args.pool) {
        if args.snapshot.is_some() {
            return Claim::Read;
        }
        log::warn!("{risk}");
    }
    Claim::Write
}

pub fn unmount(args: &UnmountArgs) -> Result<u8> {
    if let Err(error) = unmount_as_asked(args) {
        if !args.or_read_only {
            return Err(error);
        }
        log::warn!("{error}; remounting it read-only");
        point::remount(&args.mountpoint, Access::ReadOnly, &[])?;
    }
    Ok(exit::DONE)
}

/// `lazy` and `force` are umount(8)'s ways past a daemon that does not answer, so they do not wait for it.
fn unmount_as_asked(args: &UnmountArgs) -> Result<()> {
    let mountpoint = &args.mountpoint;
    if args.force && args.lazy {
        point::detach_even_if_busy(mountpoint, Detach::ByForce)
    } else if args.force {
        point::detach(mountpoint, Detach::ByForce)
    } else if args.lazy {
        point::detach(mountpoint, Detach::Lazily)
    } else {
        point::unmount(mountpoint)
    }
}
