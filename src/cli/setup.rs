//! The commands that take shards or a pool directory rather than a TARGET: init, import, extract and fsck.
//! Each runs in this process, and never through a daemon.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::Path;

use super::args::{ExtractArgs, FsckArgs, ImportArgs, InitArgs};
use super::requests::optional;
use super::{exit, print, progress};
use crate::admin::create::{self, Plan};
use crate::admin::extract;
use crate::admin::open::{lock, mounts, secret};
use crate::admin::pool::{Home, KEY_FILE, OpenOptions, Pool, Secret, assemble};
use crate::admin::scrub::{Depth, Report};
use crate::backend::Claim;
use crate::backend::location::{Location, absolute};
use crate::error::{Error, Result};
use crate::ids::Generation;
use crate::shards::evidence::Consent;
use crate::shards::label::Encryption;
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

pub fn fsck(args: &FsckArgs, passphrase_file: Option<&Path>) -> Result<Report> {
    if mounts::at(&args.pool).is_some() {
        return Err(Error::Busy(format!(
            "{} is a mount point: fsck wants an unmounted pool; `shardfs scrub` checks one in use",
            text::show(&args.pool)
        )));
    }
    if args.repair && !args.preen {
        lock::check_same_writer(&args.pool)?;
    }
    let options = OpenOptions {
        accept_rollback: args.accept_rollback,
        discarding: Consent::from_flag(args.discard_lost),
        ..OpenOptions::new(if args.repair { Claim::Write } else { Claim::Read })
    };
    let pool = Home::read(&args.pool, passphrase_file)?
        .open(&options)
        .map_err(|error| match error {
            Error::Busy(who) => Error::Busy(format!(
                "{who}; fsck wants an unmounted pool, and `shardfs scrub` checks one in use"
            )),
            other => other,
        })?;
    let depth = options.discarding.map_or(Depth::Fsck, Depth::FsckAndDiscard);
    let report = progress::shown(|listener| {
        if args.preen {
            Ok(Report::default())
        } else {
            pool.run_job(listener, None, |job| pool.check(depth, job))
        }
    });
    let closed = pool.close();
    report.and_then(|report| closed.map(|()| report))
}
