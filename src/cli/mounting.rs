//! The mount and unmount commands. A new mount joins the pool's daemon if it has one, and otherwise starts one,
//! so that a pool never has two.

use std::path::Path;

use super::args::MountArgs;
use super::exit;
use super::requests::optional;
use crate::admin::open::lock;
use crate::admin::open::mounts::{self, Part};
use crate::admin::pool::{Home, OpenOptions};
use crate::backend::Claim;
use crate::backend::location::absolute;
use crate::error::{Error, Result};
use crate::mount::attach::{Blkdev, Wish};
use crate::mount::daemon;
use crate::mount::join::{Joined, join};
use crate::mount::point::{self, Detach};
use crate::stripe::reader::Verify;

pub fn mount(args: MountArgs) -> Result<u8> {
    if args.fake {
        return Ok(exit::DONE);
    }
    if args.remount {
        return point::remount(&args.mountpoint, args.read_only, &args.kernel).map(|()| exit::DONE);
    }
    let mut wish = Wish {
        pool_dir: absolute(&args.pool)?,
        mountpoint: args.mountpoint.clone(),
        part: Part {
            clone: optional(&args.clone),
            snapshot: optional(&args.snapshot),
        },
        read_only: args.read_only,
        allow_other: args.allow_other,
        show_snapshots: args.show_snapshots,
        blkdev: args.blkdev.unwrap_or(Blkdev::No),
        foreground: args.foreground,
        lingers: args.linger,
        kernel: args.kernel.clone(),
    };
    wish.check_rights()?;
    wish.mountpoint = match point::vet(&args.mountpoint) {
        // `mount -a` cannot tell that a snapshot or a clone is mounted, since its source is not the pool's alone.
        Err(Error::Busy(_))
            if args.helper
                && !wish.part.is_whole()
                && mounts::at(&args.mountpoint).is_some_and(|mount| wish.is_shown_by(&mount)) =>
        {
            return Ok(exit::DONE);
        }
        vetted => vetted?,
    };
    if join(&wish)? == Joined::No {
        match start_daemon(&args, &wish) {
            // Another mount of the pool may have been started at the same time, as at boot.
            Err(Error::Busy(_)) if join(&wish)? == Joined::Yes => {}
            started => started?,
        }
    }
    Ok(exit::DONE)
}

fn start_daemon(args: &MountArgs, wish: &Wish) -> Result<()> {
    let home = Home::read(&args.pool, args.passphrase_file.as_deref())?;
    // The daemon of a snapshot's mount may write, so that it can serve commands and other mounts.
    let claim = match lock::check_same_writer(&args.pool) {
        _ if args.read_only => Claim::Read,
        Ok(()) => Claim::Write,
        Err(_) if args.snapshot.is_some() => Claim::Read,
        Err(risk) => {
            log::warn!("{risk}");
            Claim::Write
        }
    };
    let mut open = OpenOptions::new(claim);
    open.verify = if args.verify_all {
        Verify::WholeStripes
    } else {
        Verify::WhatIsRead
    };
    open.accept_rollback = args.accept_rollback;
    open.cache_bytes = args.cache.unwrap_or(open.cache_bytes);
    open.transport.timeout = args.shard_timeout.unwrap_or(open.transport.timeout);
    open.transport.patience = args.wait_for_shards.unwrap_or_default();
    daemon::mount(home, &open, wish)
}

/// `lazy` and `force` are umount(8)'s ways past a daemon that does not answer, so they do not wait for it.
pub fn unmount(mountpoint: &Path, lazy: bool, force: bool) -> Result<()> {
    match (lazy, force) {
        (false, false) => point::unmount(mountpoint),
        (true, false) => point::detach(mountpoint, Detach::Lazily),
        (false, true) => point::detach(mountpoint, Detach::ByForce),
        (true, true) => {
            point::detach(mountpoint, Detach::ByForce).or_else(|_| point::detach(mountpoint, Detach::Lazily))
        }
    }
}
