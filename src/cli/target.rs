//! Gets a request carried out on a TARGET: by the pool's daemon if it has one, and otherwise here.
//! A request that a daemon has begun is never run a second time.

use std::path::{Path, PathBuf};

use super::progress;
use crate::admin::job::Listener;
use crate::admin::open::home::Home;
use crate::admin::open::mounts::{self, Part};
use crate::admin::open::options::OpenOptions;
use crate::admin::open::{config, lock};
use crate::admin::request::{Reply, Request};
use crate::backend::Claim;
use crate::backend::location::{Location, resolved};
use crate::error::{Error, Result};
use crate::mount::control::{Answer, Call, Client};
use crate::mount::point;
use crate::text;

pub fn ask(target: &Path, request: &Request, passphrase_file: Option<&Path>) -> Result<Reply> {
    let (pool_dir, part) = pool_of(target, request)?;
    let request = match &part.clone {
        Some(clone) => request.clone().within(clone),
        None => request.clone(),
    };
    let real = resolved(&pool_dir);
    if takes_in_mapped_pages(&request) {
        for mount in mounts::all().iter().filter(|mount| mount.pool == real) {
            point::hasten_write_back(mount);
        }
    }
    if let Request::AddShard { shard, .. } | Request::ReplaceShard { new: shard, .. } = &request {
        check_outside(&Location::parse(&text::to_os_string(shard))?, &real)?;
    }
    progress::shown(|listener| carry_out(&pool_dir, &request, passphrase_file, listener))
}

fn takes_in_mapped_pages(request: &Request) -> bool {
    matches!(
        request,
        Request::Sync | Request::CreateSnapshot { .. } | Request::RollBack { .. }
    )
}

fn carry_out(pool_dir: &Path, request: &Request, passphrase_file: Option<&Path>, listener: Listener) -> Result<Reply> {
    if let Some(reply) = through_daemon(pool_dir, request, listener)? {
        return Ok(reply);
    }
    let outcome = Home::read(pool_dir, passphrase_file).and_then(|home| here(&home, request, listener));
    // A daemon may have started while this waited for the lock.
    if matches!(outcome, Err(Error::Busy(_)))
        && let Some(reply) = through_daemon(pool_dir, request, listener)?
    {
        return Ok(reply);
    }
    outcome
}

/// The pool directory that a target stands for, and the part of it. A path inside a mount will do only for a request
/// that means the same everywhere: a rollback of one directory or clone must not roll the main tree back.
fn pool_of(target: &Path, request: &Request) -> Result<(PathBuf, Part)> {
    match (whole_pool_of(target), request) {
        (Err(refusal), Request::Status | Request::Sync | Request::History { .. }) => {
            let (mount, _) = mounts::holding(target).ok_or(refusal)?;
            Ok((mount.pool, mount.part))
        }
        (found, _) => found,
    }
}

/// The same for a target that must be a pool directory or a mount point.
pub(super) fn whole_pool_of(target: &Path) -> Result<(PathBuf, Part)> {
    let Some((mount, inside)) = mounts::holding(target) else {
        return Ok((target.into(), Part::default()));
    };
    if inside.as_os_str().is_empty() {
        return Ok((mount.pool, mount.part));
    }
    // One pool's directory may lie in the mount of another.
    if target.join(config::FILE_NAME).exists() || !target.exists() {
        return Ok((target.into(), Part::default()));
    }
    Err(Error::Invalid(format!(
        "{} is inside a mount: name its mount point or the pool {}, and pick a clone with --clone",
        text::show(target),
        text::show(&mount.pool)
    )))
}

/// Refuses a shard in the pool's own mount, where the daemon would wait for itself.
fn check_outside(shard: &Location, pool_dir: &Path) -> Result<()> {
    if let Location::Dir(dir) = shard
        && let Some((mount, _)) = mounts::holding(dir)
        && mount.pool == pool_dir
    {
        return Err(Error::Invalid(format!(
            "shard {shard} lies inside this pool's own mount; choose another place"
        )));
    }
    Ok(())
}

/// `None` if no daemon has begun the request.
fn through_daemon(pool_dir: &Path, request: &Request, listener: Listener) -> Result<Option<Reply>> {
    match Client::call(pool_dir, &Call::Execute(request.clone()))? {
        Some(client) => await_reply(client, listener),
        None => Ok(None),
    }
}

/// `None` if the daemon has not begun what it was called for.
pub(super) fn await_reply(mut client: Client, listener: Listener) -> Result<Option<Reply>> {
    let mut begun = false;
    loop {
        match client.next()? {
            Some(Answer::Waiting) => begun = true,
            Some(Answer::Progress(progress)) => {
                // The listener is a progress bar, which never asks to stop.
                listener(&progress);
            }
            Some(Answer::Done(reply)) => return Ok(Some(reply)),
            Some(Answer::Failed(reason)) => return Err(reason.into()),
            None if begun => return Err(Error::Failed("the daemon died during the command; run it again".into())),
            Some(Answer::Closing) | None => return Ok(None),
        }
    }
}

pub(super) fn here(home: &Home, request: &Request, listener: Listener) -> Result<Reply> {
    if matches!(request, Request::Status) {
        return Ok(Reply::Status(Box::new(home.status()?)));
    }
    if request.claim() == Claim::Write {
        lock::check_same_writer(&home.dir)?;
    }
    let pool = home.open(&OpenOptions {
        giving_up: request.giving_up()?,
        ..OpenOptions::new(request.claim())
    })?;
    // sled writes as it opens, and its files must stay their owner's.
    if request.claim() == Claim::Read && lock::check_same_writer(&home.dir).is_ok() {
        pool.fs().consult_index();
    }
    let executed = pool.execute(request, listener, None);
    if executed.is_ok()
        && request.claim() == Claim::Write
        && let Err(error) = pool.tend_briefly()
    {
        log::warn!("cannot reclaim space: {error}");
    }
    // The pool is closed even after a failure. If both fail, the first error is the one to act on.
    let closed = pool.close();
    let reply = executed?;
    closed?;
    Ok(reply)
}
