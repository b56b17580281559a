//! Opens the blocks and the filesystem on assembled shards. It goes back from the newest commit only as
//! far as a person allows, and refuses a history that lacks the anchored commit.

use std::path::Path;
use std::sync::Arc;

use super::anchor;
use super::anchor::Anchor;
use super::options::OpenOptions;
use crate::admin::pool::INDEX_DIR;
use crate::backend::Claim;
use crate::block::{BlockOptions, Blocks, Start};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::root::GoBack;
use crate::shards::set::ShardSet;
use crate::text;

pub(in crate::admin) fn open_fs(
    set: &Arc<ShardSet>,
    dir: Option<&Path>,
    anchored: Option<Vec<u8>>,
    anchor: Arc<Anchor>,
    options: &OpenOptions,
) -> Result<(Arc<Blocks>, Fs)> {
    let giving_up = options
        .giving_up
        .as_ref()
        .filter(|(location, _)| set.member_at(location).is_some());
    if let Some((_, consent)) = giving_up {
        set.write_off_absentees(*consent);
    }
    if options.claim == Claim::Write {
        set.require_quorum()?;
    } else {
        set.require_readable()?;
    }
    let (start, go_back) = match options.passed_over {
        Some(generation) => (Start::PassedOver(generation), GoBack::Never),
        None if options.accept_rollback => (Start::NewestReadable, GoBack::IfRootIsUnreadable),
        None if giving_up.is_some() => (Start::NewestReadable, GoBack::IfTopIsUnreadable),
        None if options.discarding.is_some() && set.absentees().is_empty() => (Start::Newest, GoBack::IfTopIsLost),
        None => (Start::Newest, GoBack::Never),
    };
    let head = set.head(Clone::clone);
    if set.is_encrypted() && set.keys().is_absent() {
        return Err(Error::Failed(
            "the pool is encrypted, and cannot be read without its key".into(),
        ));
    }
    if head.tip.is_none() && options.claim != Claim::Write && start != Start::NewestReadable {
        return Err(Error::Failed(
            "the pool holds no commit: its `init` did not finish".into(),
        ));
    }
    let anchored = anchored
        .and_then(|bytes| anchor::parse(&bytes, head.pool, set.keys()))
        .filter(|_| !options.accept_rollback);
    let cache_bytes = options.cache_bytes.clamp(4 << 20, usize::MAX as u64 >> 2) as usize;
    let blocks = BlockOptions {
        cache_bytes: cache_bytes / 5 * 2,
        verify: options.verify,
        start,
        index_dir: dir.map(|dir| dir.join(INDEX_DIR)),
        on_fork_risk: Box::new(move |set| anchor.note(set)),
    };
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let owner = format!(
        "process {} on {host}, through {}",
        std::process::id(),
        dir.map_or("no pool directory".into(), text::show)
    );
    let blocks = Blocks::open(set.clone(), blocks, owner, |found| {
        anchored.map_or(Ok(()), |commit_id| anchor::check(commit_id, &head, found))
    })?;
    let blocks = Arc::new(blocks);
    let fs = Fs::open(
        set.clone(),
        blocks.clone(),
        cache_bytes / 5 * 3,
        (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()),
        go_back,
    )?;
    Ok((blocks, fs))
}
