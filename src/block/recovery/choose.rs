//! Chooses the commit to open. That is the one that the head leads to, unless a person has allowed another.
//! Nothing is written, and a refusal names the commit that could be opened instead.

use std::sync::Arc;

use super::replay::Commit;
use super::scan::{Fate, Scan};
use super::search::Inventory;
use crate::error::{Error, Result};
use crate::ids::Generation;
use crate::shards::annex::{Doubt, Kept};
use crate::shards::head::{Head, Phase};
use crate::shards::set::ShardSet;
use crate::shards::tip::Tip;
use crate::stripe::reader::Reader;

/// Which commit a pool is opened at. Only a person asks for any but the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Newest,
    /// The newest, or an earlier one if the newest cannot be read now.
    NewestReadable,
    /// A commit that was passed over: the one that its notice gives this generation for, or else the last. For reading.
    PassedOver(Option<Generation>),
}

/// How many segments are searched only to word a refusal.
const SEGMENTS_FOR_ADVICE: usize = 16;

/// How the commit to open was come by.
pub(super) enum Choice {
    /// The head led to it.
    Followed { next: Fate },
    /// The head led nowhere, and this one was searched for.
    Searched,
}

/// Adds to an error which commits it is about.
fn unreadable(error: Error, tip: &Tip) -> Error {
    let explain = |what| {
        format!(
            "the last commits cannot be read (generation {} and on): {what}",
            tip.generation.0
        )
    };
    match error {
        Error::Lost(what) => Error::Lost(explain(what)),
        Error::Unanswered(what) => Error::Unanswered(explain(what)),
        other => other,
    }
}

/// The newest whole commit from a tip on, and the fate of the one after it.
fn follow_tip(set: &Arc<ShardSet>, reader: &Reader, head: &Head, tip: &Tip, phase: Phase) -> Result<(Commit, Fate)> {
    let scan = Scan::new(set, &tip.segment, reader, head)?;
    scan.follow(tip, phase).map_err(|error| unreadable(error, tip))
}

/// The commit that the head leads to, unless it cannot be read or cannot be known to be the newest.
fn follow_head(set: &Arc<ShardSet>, reader: &Reader, head: &Head, tip: &Tip) -> Result<(Commit, Fate)> {
    let (commit, next) = follow_tip(set, reader, head, tip, head.phase)?;
    if let Fate::Unknown(shards) = next {
        return Err(Error::Unanswered(format!(
            "a commit may follow generation {}, and that cannot be told with no answer from {shards}",
            commit.tip.generation.0
        )));
    }
    match set.doubt_about_head(&|name| commit.log.knows(name)) {
        Some(doubt) => Err(Error::Unanswered(doubt)),
        None => Ok((commit, next)),
    }
}

/// Adds to a refusal what can be done about it.
fn with_advice(cause: Error, fallback: Option<&Commit>) -> Error {
    let advice = match fallback {
        Some(commit) => format!(
            "Nothing was changed. The newest commit that can be read is generation {}. \
             Bring back any shard that is away, or go on from that commit with --accept-rollback, \
             which mount, fsck, import and extract take",
            commit.tip.generation.0
        ),
        None => "Nothing was changed. No recent commit can be read either. Bring back any shard that is away, \
                 or use --accept-rollback to search further"
            .into(),
    };
    match cause {
        Error::Lost(what) => Error::Lost(format!("{what}. {advice}")),
        Error::Corrupt(what) => Error::Corrupt(format!("{what}. {advice}")),
        other => Error::Unanswered(format!("{other}. {advice}")),
    }
}

/// The last commit that is kept, of those with the generation that is wanted, and the tip that leads to it.
fn find_kept(head: &Head, wanted: Option<Generation>) -> Option<(&Kept, &Tip)> {
    for kept in head.annex.kept.iter().rev() {
        if let Some(tip) = kept.tip()
            && wanted.is_none_or(|generation| tip.generation == generation)
        {
            return Some((kept, tip));
        }
    }
    None
}

/// A commit that an earlier recovery passed over, and whose files are kept.
fn passed_over(set: &Arc<ShardSet>, reader: &Reader, head: &Head, wanted: Option<Generation>) -> Result<Commit> {
    let Some((kept, tip)) = find_kept(head, wanted) else {
        return Err(Error::Invalid(
            "the pool keeps no such commit; the notices in `shardfs status` list those it does".into(),
        ));
    };
    let (commit, _) = follow_tip(set, reader, head, tip, Phase::Writing)?;
    // After a rollback the tip itself was left behind. Otherwise it is the commit after the tip that is wanted.
    if commit.tip == *tip && !matches!(kept.why, Doubt::RolledBack(_)) {
        return Err(Error::Unanswered(
            "the commit that was passed over is not whole on these shards".into(),
        ));
    }
    Ok(commit)
}

/// The commit to open, and how it was come by.
pub(super) fn choose(
    set: &Arc<ShardSet>,
    reader: &Reader,
    head: &Head,
    tip: &Tip,
    start: Start,
) -> Result<(Commit, Choice)> {
    if let Start::PassedOver(generation) = start {
        return Ok((passed_over(set, reader, head, generation)?, Choice::Searched));
    }
    let cause = match follow_head(set, reader, head, tip) {
        Ok((commit, next)) => return Ok((commit, Choice::Followed { next })),
        Err(cause) => cause,
    };
    let inventory = Inventory::take(set);
    if start == Start::Newest {
        let fallback = inventory.newest_readable(SEGMENTS_FOR_ADVICE);
        return Err(with_advice(cause, fallback.as_ref()));
    }
    let Some(commit) = inventory.newest_readable(usize::MAX) else {
        return Err(Error::Lost(format!("{cause}. No earlier commit can be read either")));
    };
    log::warn!("{cause}. Going on from generation {}", commit.tip.generation.0);
    Ok((commit, Choice::Searched))
}

/// The newest commit that the shards' files hold, when no head names any. For reading.
pub(super) fn without_a_head(set: &Arc<ShardSet>) -> Result<Commit> {
    let Some(commit) = Inventory::take(set).newest_readable(usize::MAX) else {
        return Err(Error::Lost(
            "no head names a commit, and none can be read from these shards".into(),
        ));
    };
    log::warn!("no head names a commit. Reading generation {}", commit.tip.generation.0);
    set.assume_geometry(commit.tip.segment.geometry);
    Ok(commit)
}
