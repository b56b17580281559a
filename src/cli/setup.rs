//! The commands that take shards or a pool directory rather than a TARGET: init, import, mount, unmount
//! and extract.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::Path;

use super::args::{ExtractArgs, ImportArgs, InitArgs, MountArgs};
use super::{exit, optional, print, progress};
use crate::admin::create::{self, Plan};
use crate::admin::extract;
use crate::admin::open::mounts::{self, Part};
use crate::admin::open::{lock, secret};
use crate::admin::pool::{Home, KEY_FILE, OpenOptions, Pool, Secret, assemble};
use crate::backend::Claim;
use crate::backend::location::{Location, absolute};
use crate::error::{Error, Result};
use crate::ids::Generation;
use crate::mount::attach::{Blkdev, Wish};
use crate::mount::daemon;
use crate::mount::join::{Joined, join};
use crate::mount::point::{self, Detach};
use crate::shards::label::Encryption;
use crate::stripe::reader::Verify;
use crate::text;

/// Shards in the form in which they are recorded.
fn pinned(typed: &[OsString]) -> Result<Vec<Location>> {
    Location::parse_all(typed)?.iter().map(Location::pinned).collect()
}

pub fn init(args: &InitArgs) -> Result<u8> {
    let dir = absolute(&args.pool)?;
    let shards = if args.shards.is_empty() {
        create::trial_shards(&dir)
    } else {
        pinned(&args.shards)?
    };
    let geometry = create::choose_geometry(shards.len(), args.data, args.parity, args.codec);
    let settings = Plan::settings(geometry, args.confirm, args.compress, args.dedup)?;
    let plan = Plan {
        shards,
        spares: pinned(&args.spares)?,
        settings,
        encryption: if args.encrypt { Encryption::On } else { Encryption::Off },
    };
    let passphrase = args
        .passphrase_file
        .as_deref()
        .map(secret::read_passphrase)
        .transpose()?;
    let key_file = args
        .key_file
        .as_ref()
        .map(absolute)
        .transpose()?
        .or_else(|| passphrase.is_none().then(|| dir.join(KEY_FILE)));
    let warnings = create::init(
        &dir,
        &plan,
        key_file.as_deref(),
        passphrase.as_ref().map(|passphrase| passphrase.as_str()),
    )?;

    let (count, shown) = (plan.shards.len(), text::show(&dir));
    let mut out = format!(
        "Made the pool {shown}: {geometry} over {count} shards, of which any {} may fail.\n",
        geometry.parity
    );
    if args.shards.is_empty() {
        let _ = writeln!(
            out,
            "Its shards are under {shown}/shards. They share one disk, so this pool is for trying shardfs out."
        );
    } else {
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }
    let _ = match key_file {
        Some(path) => writeln!(
            out,
            "Back up the key, {}, away from this machine: without it the pool cannot be opened.",
            text::show(path)
        ),
        None => writeln!(
            out,
            "Back up the passphrase, which unlocks the key: without it the pool cannot be opened."
        ),
    };
    print::emit(&out).map(|()| exit::DONE)
}

pub fn import(args: &ImportArgs) -> Result<u8> {
    let (dir, key_file) = (absolute(&args.pool)?, args.key_file.as_ref().map(absolute).transpose()?);
    let secret = Secret::read(key_file.as_deref(), args.passphrase_file.as_deref())?;
    let shards = pinned(&args.shards)?;
    let options = OpenOptions {
        accept_rollback: args.accept_rollback,
        ..OpenOptions::new(Claim::Peek)
    };
    let (found, total) = create::import(&dir, &shards, &secret, key_file.as_deref(), &options)?;
    let next = if found < total {
        " It is degraded: `shardfs status` says what to do."
    } else {
        ""
    };
    print::emit(&format!(
        "Imported the pool as {}, with {found} of its {total} shards.{next}\n",
        text::show(&dir)
    ))
    .map(|()| exit::DONE)
}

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

pub fn extract(args: &ExtractArgs) -> Result<u8> {
    let secret = if args.without_key {
        Secret::None
    } else {
        Secret::read(args.key_file.as_deref(), args.passphrase_file.as_deref())?
    };
    let shards = Location::parse_all(&args.shards)?;
    let options = OpenOptions {
        accept_rollback: args.accept_rollback,
        passed_over: args.passed_over.map(|generation| generation.map(Generation)),
        ..OpenOptions::new(Claim::Peek)
    };
    let dest = absolute(&args.dest)?;
    if let Some(shard) = shards.iter().find(|shard| shard.overlaps(&Location::Dir(dest.clone()))) {
        return Err(Error::Invalid(format!(
            "{} overlaps the shard {shard}; extract to another place",
            text::show(&dest)
        )));
    }
    let pool = Pool::open(assemble(&shards, &secret, None, &options)?, None, None, &options)?;
    if args.without_key {
        log::warn!(
            "without the key only hashes are checked: bitrot is caught, but the files are not authenticated, and tampering is not"
        );
    }
    if let Err(gap) = pool.fs().complete_catalog() {
        log::warn!("{gap}");
    }
    let view = pool
        .fs()
        .view(pool.volume_named(optional(&args.clone).as_deref(), optional(&args.snapshot).as_deref())?)?;
    let only = args
        .path
        .as_ref()
        .map_or(&[][..], |path| path.as_os_str().as_encoded_bytes());
    let done = progress::shown(|listener| {
        pool.run_job(listener, None, |job| {
            job.begin("extract", pool.used_bytes());
            extract::extract(&view, only, &dest, job)
        })
    })?;
    done.failures
        .iter()
        .for_each(|(path, why)| print::complain(&Error::Failed(format!("{}: {why}", text::escape(path)))));
    if done.without_metadata > 0 {
        log::warn!(
            "{} files could not be given their owner, extended attributes or flags; that takes root, and a filesystem that has them",
            done.without_metadata
        );
    }
    print::emit(&format!(
        "Extracted {} files ({}); {} could not be extracted whole.\n",
        done.files,
        text::size(done.bytes),
        done.failures.len()
    ))?;
    Ok(if done.failures.is_empty() {
        exit::DONE
    } else {
        exit::FAILED
    })
}
