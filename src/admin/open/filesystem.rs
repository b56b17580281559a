//! Opens the blocks and the filesystem on assembled shards. It goes back from the newest commit only as
//! far as a person allows, and refuses a history that lacks the anchored commit.

use std::path::Path;
use std::sync::Arc;

use rustix::process::{getegid, geteuid};

use super::anchor;
use super::anchor::Anchor;
use super::options::OpenOptions;
use crate::admin::pool::INDEX_DIR;
use crate::backend::Claim;
use crate::block::{BlockOptions, Blocks, Start};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::memory::Memory;
use crate::fs::root::GoBack;
use crate::shards::evidence::Consent;
use crate::shards::head::Head;
use crate::shards::set::ShardSet;
use crate::shards::tip::CommitId;
use crate::text;

/// A person's consent to give a shard up. It counts only if that shard is a member.
fn consent_to_give_up(set: &ShardSet, options: &OpenOptions) -> Option<Consent> {
    let (location, consent) = options.giving_up.as_ref()?;
    set.member_at(location)?;
    Some(*consent)
}

/// Which commit to open, and when the main tree may be taken from an earlier one.
fn choose_start(set: &ShardSet, options: &OpenOptions, giving_up: Option<Consent>) -> (Start, GoBack) {
    if let Some(generation) = options.passed_over {
        (Start::PassedOver(generation), GoBack::Never)
    } else if options.accept_rollback {
        (Start::NewestReadable, GoBack::IfRootIsUnreadable)
    } else if giving_up.is_some() {
        (Start::NewestReadable, GoBack::IfTopIsUnreadable)
    } else if options.discarding.is_some() && set.absentees().is_empty() {
        (Start::Newest, GoBack::IfTopIsLost)
    } else {
        (Start::Newest, GoBack::Never)
    }
}

/// Fails if there is nothing that could be read: for want of the key, or of any commit.
fn check_openable(set: &ShardSet, head: &Head, claim: Claim, start: Start) -> Result<()> {
    if set.is_encrypted() && set.keys().is_absent() {
        return Err(Error::Failed(
            "the pool is encrypted, and cannot be read without its key".into(),
        ));
    }
    if head.tip.is_none() && claim != Claim::Write && start != Start::NewestReadable {
        return Err(Error::Failed(
            "the pool holds no commit: its `init` did not finish".into(),
        ));
    }
    Ok(())
}

/// The commit that the pool's history must include, unless a person accepts a rollback.
fn required_commit(anchored: Option<Vec<u8>>, head: &Head, set: &ShardSet, options: &OpenOptions) -> Option<CommitId> {
    let commit_id = anchor::parse(&anchored?, head.pool, set.keys())?;
    if options.accept_rollback { None } else { Some(commit_id) }
}

/// Names this process, for others that find the shards claimed.
fn describe_owner(dir: Option<&Path>) -> String {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let dir = dir.map_or("no pool directory".into(), text::show);
    format!("process {} on {host}, through {dir}", std::process::id())
}

pub(in crate::admin) fn open_fs(
    set: &Arc<ShardSet>,
    dir: Option<&Path>,
    anchored: Option<Vec<u8>>,
    anchor: Arc<Anchor>,
    options: &OpenOptions,
) -> Result<(Arc<Blocks>, Fs)> {
    let giving_up = consent_to_give_up(set, options);
    if let Some(consent) = giving_up {
        set.write_off_absentees(consent);
    }
    if options.claim == Claim::Write {
        set.require_quorum()?;
    } else {
        set.require_readable()?;
    }
    let (start, go_back) = choose_start(set, options, giving_up);
    let head = set.head(Clone::clone);
    check_openable(set, &head, options.claim, start)?;
    let required = required_commit(anchored, &head, set, options);
    let check_history = |found| match required {
        Some(commit_id) => anchor::check(commit_id, &head, found),
        None => Ok(()),
    };
    let memory = Memory::divide(options.cache_bytes);
    let block_options = BlockOptions {
        cache_bytes: memory.piece_bytes,
        verify: options.verify,
        start,
        index_dir: dir.map(|dir| dir.join(INDEX_DIR)),
        cache_dir: options.cache_dir.clone(),
        on_fork_risk: Box::new(move |set| anchor.note(set)),
    };
    let blocks = Arc::new(Blocks::open(
        set.clone(),
        block_options,
        describe_owner(dir),
        check_history,
    )?);
    let user_and_group = (geteuid().as_raw(), getegid().as_raw());
    let fs = Fs::open(set.clone(), blocks.clone(), memory, user_and_group, go_back)?;
    Ok((blocks, fs))
}
