//! Gets a request carried out on a TARGET: by the pool's daemon if it has one, and otherwise here.

use std::path::Path;

use super::progress;
use crate::admin::config;
use crate::admin::job::Listener;
use crate::admin::mounts;
use crate::admin::pool::{Home, OpenOptions};
use crate::admin::request::{Reply, Request};
use crate::backend::Claim;
use crate::error::{Error, Result};
use crate::mount::control::{Answer, Call, Client};

pub fn ask(target: &Path, request: &Request, passphrase_file: Option<&Path>) -> Result<Reply> {
    let mount = mounts::at(target).or_else(|| {
        mounts::holding(target)
            .map(|(mount, _)| mount)
            .filter(|_| !target.join(config::FILE_NAME).exists() && target.exists())
    });
    let pool_dir = mount.as_ref().map_or(target, |mount| &mount.pool);
    if matches!(request, Request::Sync | Request::CreateSnapshot { .. }) {
        write_back_mappings(pool_dir);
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

/// Has the kernel hand over pages that programs have changed through shared mappings.
fn write_back_mappings(pool_dir: &Path) {
    let real = crate::backend::location::resolved(pool_dir);
    for mount in mounts::all().iter().filter(|mount| mount.pool == real) {
        let _ = std::fs::File::open(&mount.mountpoint).map(rustix::fs::syncfs);
    }
}

fn through_daemon(pool_dir: &Path, request: &Request, listener: Listener) -> Result<Option<Reply>> {
    let Some(mut client) = Client::call(pool_dir, &Call::Execute(request.clone()))? else { return Ok(None) };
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
    let pool = home.open(&OpenOptions::new(request.claim()))?;
    let reply = pool.execute(request, listener, None);
    if reply.is_ok()
        && request.claim() == Claim::Write
        && !matches!(request, Request::DeleteSnapshot { dry_run: true, .. })
    {
        pool.tend_briefly().unwrap_or_else(|error| log::warn!("cannot reclaim space: {error}"));
    }
    let closed = pool.close();
    reply.and_then(|reply| closed.map(|()| reply))
}
