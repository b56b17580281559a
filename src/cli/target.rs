//! Gets a request carried out on a TARGET: by the pool's daemon if it has one, and otherwise here.

use std::path::{Path, PathBuf};

use super::progress;
use crate::admin::job::Listener;
use crate::admin::open::config;
use crate::admin::open::mounts::Part;
use crate::admin::open::{lock, mounts};
use crate::admin::pool::{Home, OpenOptions};
use crate::admin::request::{Reply, Request};
use crate::backend::Claim;
use crate::backend::location::{Location, resolved};
use crate::error::{Error, Result};
use crate::mount::control::{Answer, Call, Client};
use crate::mount::point;
use crate::text;

pub fn ask(target: &Path, request: &Request, passphrase_file: Option<&Path>) -> Result<Reply> {
    let (pool_dir, part) = &pool_of(target, request)?;
    let request = &match &part.clone {
        Some(clone) => request.clone().within(clone)?,
        None => request.clone(),
    };
    let real = resolved(pool_dir);
    if matches!(
        request,
        Request::Sync | Request::CreateSnapshot { .. } | Request::RollBack { .. }
    ) {
        for mount in mounts::all().iter().filter(|mount| mount.pool == real) {
            point::hasten_write_back(mount);
        }
    }
    if let Request::AddShard { shard, .. } | Request::ReplaceShard { new: shard, .. } = request {
        check_outside(&Location::parse(&text::to_os_string(shard))?, &real)?;
    }
    progress::shown(|listener| match through_daemon(pool_dir, request, listener)? {
        Some(reply) => Ok(reply),
        // A daemon may have started while this waited for the lock.
        None => match here(pool_dir, request, passphrase_file, listener) {
            Err(busy @ Error::Busy(_)) => through_daemon(pool_dir, request, listener)?.ok_or(busy),
            outcome => outcome,
        },
    })
}

/// The pool directory that a target stands for, and the part of it. A path inside a mount will do only for a request
/// that means the same everywhere: a rollback of one directory or clone must not roll the main tree back.
fn pool_of(target: &Path, request: &Request) -> Result<(PathBuf, Part)> {
    let Some((mount, inside)) = mounts::holding(target) else {
        return Ok((target.into(), Part::default()));
    };
    match request {
        _ if inside.as_os_str().is_empty() => Ok((mount.pool, mount.part)),
        _ if target.join(config::FILE_NAME).exists() || !target.exists() => Ok((target.into(), Part::default())),
        Request::Status | Request::Sync | Request::History { .. } => Ok((mount.pool, mount.part)),
        _ => Err(Error::Invalid(format!(
            "{} is inside a mount: name its mount point or the pool {}, and pick a clone with --clone",
            text::show(target),
            text::show(&mount.pool)
        ))),
    }
}

/// Refuses a shard in the pool's own mount, where the daemon would wait for itself.
fn check_outside(shard: &Location, pool_dir: &Path) -> Result<()> {
    match shard {
        Location::Dir(dir) if mounts::holding(dir).is_some_and(|(mount, _)| mount.pool == pool_dir) => {
            Err(Error::Invalid(format!(
                "shard {shard} lies inside this pool's own mount; choose another place"
            )))
        }
        _ => Ok(()),
    }
}

fn through_daemon(pool_dir: &Path, request: &Request, listener: Listener) -> Result<Option<Reply>> {
    let Some(mut client) = Client::call(pool_dir, &Call::Execute(request.clone()))? else {
        return Ok(None);
    };
    let mut begun = false;
    loop {
        match client.next()? {
            Some(Answer::Waiting) => begun = true,
            Some(Answer::Progress(progress)) => _ = listener(&progress),
            Some(Answer::Done(reply)) => return Ok(Some(reply)),
            Some(Answer::Failed(reason)) => return Err(reason.into()),
            None if begun => return Err(Error::Failed("the daemon died during the command; run it again".into())),
            Some(Answer::Closing) | None => return Ok(None),
        }
    }
}

fn here(pool_dir: &Path, request: &Request, passphrase_file: Option<&Path>, listener: Listener) -> Result<Reply> {
    let home = Home::read(pool_dir, passphrase_file)?;
    if matches!(request, Request::Status) {
        return Ok(Reply::Status(Box::new(home.status()?)));
    }
    if request.claim() == Claim::Write {
        lock::check_same_writer(pool_dir)?;
    }
    let pool = home.open(&OpenOptions {
        giving_up: request.giving_up()?,
        ..OpenOptions::new(request.claim())
    })?;
    let reply = pool.execute(request, listener, None);
    if reply.is_ok()
        && request.claim() == Claim::Write
        && !matches!(request, Request::DeleteSnapshot { dry_run: true, .. })
    {
        pool.tend_briefly()
            .unwrap_or_else(|error| log::warn!("cannot reclaim space: {error}"));
    }
    let closed = pool.close();
    reply.and_then(|reply| closed.map(|()| reply))
}
