//! The commands that take shards or a pool directory rather than a TARGET: init, import, extract and fsck.
//! Each runs in this process, and never through a daemon.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::args::{ExtractArgs, FsckArgs, ImportArgs, InitArgs};
use super::{exit, print, progress};
use crate::admin::create::{self, Plan};
use crate::admin::extract::{self, Extracted};
use crate::admin::open::assemble::assemble;
use crate::admin::open::home::Home;
use crate::admin::open::options::OpenOptions;
use crate::admin::open::secret::Secret;
use crate::admin::open::{lock, mounts, secret};
use crate::admin::pool::{KEY_FILE, Pool};
use crate::admin::request::Reply;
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
    let plan = plan_of(args, &dir)?;
    let passphrase = match &args.passphrase_file {
        Some(path) => Some(secret::read_passphrase(path)?),
        None => None,
    };
    let key_file = match (&args.key_file, &passphrase) {
        (Some(path), _) => Some(absolute(path)?),
        (None, None) => Some(dir.join(KEY_FILE)),
        (None, Some(_)) => None,
    };
    let passphrase = passphrase.as_ref().map(|passphrase| passphrase.as_str());
    let warnings = create::init(&dir, &plan, key_file.as_deref(), passphrase)?;

    let shown = text::show(&dir);
    let geometry = plan.settings.geometry;
    let mut out = format!(
        "Made the pool {shown}: {geometry} over {}, of which any {} may fail.\n",
        text::count(plan.shards.len(), "shard"),
        geometry.parity
    );
    if args.shards.is_empty() {
        out += &format!(
            "Its shards are under {shown}/shards. They share one disk, so this pool is for trying shardfs out.\n"
        );
    } else {
        for warning in warnings {
            log::warn!("{warning}");
        }
    }
    out += &backup_advice(key_file.as_deref());
    print::emit(&out)?;
    Ok(exit::DONE)
}

fn plan_of(args: &InitArgs, dir: &Path) -> Result<Plan> {
    let shards = if args.shards.is_empty() {
        create::trial_shards(dir)
    } else {
        pinned(&args.shards)?
    };
    let geometry = create::choose_geometry(shards.len(), args.data, args.parity, args.codec);
    let settings = Plan::settings(geometry, args.confirm, args.compress, args.dedup)?;
    Ok(Plan {
        shards,
        spares: pinned(&args.spares)?,
        settings,
        encryption: if args.encrypt { Encryption::On } else { Encryption::Off },
    })
}

fn backup_advice(key_file: Option<&Path>) -> String {
    match key_file {
        Some(path) => format!(
            "Back up the key, {}, away from this machine: without it the pool cannot be opened.\n",
            text::show(path)
        ),
        None => "Back up the passphrase, which unlocks the key: without it the pool cannot be opened.\n".into(),
    }
}

pub fn import(args: &ImportArgs) -> Result<u8> {
    let survivors = &args.survivors;
    let dir = absolute(&args.pool)?;
    let key_file = survivors.key_file.as_ref().map(absolute).transpose()?;
    let secret = Secret::read(key_file.as_deref(), survivors.passphrase_file.as_deref())?;
    let shards = pinned(&survivors.shards)?;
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
        "Imported the pool as {}, with {found} of its {}.{next}\n",
        text::show(&dir),
        text::count(total, "shard")
    ))?;
    Ok(exit::DONE)
}

pub fn extract(args: &ExtractArgs) -> Result<u8> {
    let survivors = &args.survivors;
    let secret = if args.without_key {
        Secret::None
    } else {
        Secret::read(survivors.key_file.as_deref(), survivors.passphrase_file.as_deref())?
    };
    let shards = Location::parse_all(&survivors.shards)?;
    let options = OpenOptions {
        accept_rollback: args.accept_rollback,
        passed_over: args.passed_over.map(|generation| generation.map(Generation)),
        ..OpenOptions::new(Claim::Peek)
    };
    let dest = absolute(&args.dest)?;
    check_apart_from_shards(&dest, &shards)?;
    let pool = Pool::open(assemble(&shards, &secret, None, &options)?, None, None, &options)?;
    if args.without_key {
        log::warn!(
            "without the key only hashes are checked: bitrot is caught, but the files are not authenticated, and tampering is not"
        );
    }
    if let Err(gap) = pool.fs().complete_catalog() {
        log::warn!("{gap}");
    }
    let done = copy_out(&pool, args, &dest)?;
    report_extracted(&done)
}

fn check_apart_from_shards(dest: &Path, shards: &[Location]) -> Result<()> {
    let written = Location::Dir(dest.into());
    if let Some(shard) = shards.iter().find(|shard| shard.overlaps(&written)) {
        return Err(Error::Invalid(format!(
            "{} overlaps the shard {shard}; extract to another place",
            text::show(dest)
        )));
    }
    Ok(())
}

fn copy_out(pool: &Pool, args: &ExtractArgs, dest: &Path) -> Result<Extracted> {
    let clone = args.clone.as_deref().map(text::from_os_str);
    let snapshot = args.snapshot.as_deref().map(text::from_os_str);
    let volume = pool.volume_named(clone.as_deref(), snapshot.as_deref())?;
    let view = pool.fs().view(volume)?;
    let only = match &args.path {
        Some(path) => path.as_os_str().as_bytes(),
        None => b"",
    };
    progress::shown(|listener| {
        pool.run_job(listener, None, |job| {
            job.begin("extract", pool.used_bytes());
            extract::extract(&view, only, dest, job)
        })
    })
}

/// Prints what was copied and what was not, and returns the exit code.
fn report_extracted(done: &Extracted) -> Result<u8> {
    for (path, why) in &done.failures {
        print::complain(&Error::Failed(format!("{}: {why}", text::escape(path))));
    }
    if done.without_metadata > 0 {
        let files = text::count(done.without_metadata, "file");
        let their = if done.without_metadata == 1 { "its" } else { "their" };
        log::warn!(
            "{files} could not be given {their} owner, extended attributes or flags; that takes root, and a filesystem that has them"
        );
    }
    print::emit(&format!(
        "Extracted {} ({}); {} could not be extracted whole.\n",
        text::count(done.files, "file"),
        text::size(done.bytes),
        done.failures.len()
    ))?;
    if done.failures.is_empty() {
        Ok(exit::DONE)
    } else {
        Ok(exit::FAILED)
    }
}

pub fn fsck(args: &FsckArgs, passphrase_file: Option<&Path>) -> Result<u8> {
    let report = check_unmounted(args, passphrase_file)?;
    print::reply(&Reply::Checked(report), args.output.style())
}

fn check_unmounted(args: &FsckArgs, passphrase_file: Option<&Path>) -> Result<Report> {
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
    let pool = match Home::read(&args.pool, passphrase_file)?.open(&options) {
        Err(Error::Busy(who)) => {
            return Err(Error::Busy(format!(
                "{who}; fsck wants an unmounted pool, and `shardfs scrub` checks one in use"
            )));
        }
        opened => opened?,
    };
    let depth = options.discarding.map_or(Depth::Fsck, Depth::FsckAndDiscard);
    let checked = if args.preen {
        Ok(Report::default())
    } else {
        progress::shown(|listener| pool.run_job(listener, None, |job| pool.check(depth, job)))
    };
    // The pool is closed even after a failure. If both fail, the first error is the one to act on.
    let closed = pool.close();
    let report = checked?;
    closed?;
    Ok(report)
}
