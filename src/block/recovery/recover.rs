//! Opening the log: makes the chosen commit fit to build on.
//! A commit is passed over in silence only if it is proven torn. Otherwise its files are kept.

use std::sync::Arc;

use parking_lot::Mutex;

use super::choose::{Choice, Start, choose, without_a_head};
use super::replay::Commit;
use super::scan::Fate;
use super::search::Inventory;
use crate::backend::Claim;
use crate::block::index::counts::Counts;
use crate::block::readahead::Readahead;
use crate::block::table::MapWeight;
use crate::block::{BlockOptions, Blocks};
use crate::error::{Error, Result};
use crate::ids::{Generation, SegmentNo};
use crate::shards::annex::{Doubt, Kept};
use crate::shards::commits::Footing;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::head::Phase;
use crate::shards::set::ShardSet;
use crate::shards::tip::{CommitId, Tip};
use crate::stripe::fetch::Source;
use crate::stripe::mend::Mender;
use crate::stripe::reader::Reader;

/// Marks stale each shard that lacks the end of its newest segments. Its head may pass as current though it
/// has been put back from a copy, since an fsync writes no head.
fn distrust_short_shards(set: &Arc<ShardSet>, commit: &Commit) -> Result<()> {
    let (table, heads) = (&commit.log.table, set.heads_found());
    let mut numbers: Vec<SegmentNo> = heads
        .iter()
        .filter_map(|head| Some(head.tip.as_ref()?.segment.number))
        .collect();
    for (member, _) in set.members() {
        let held = table
            .from(SegmentNo(0))
            .filter(|entry| entry.segment.shards.contains(&member.slot));
        numbers.extend(held.last().map(|entry| entry.segment.number));
    }
    numbers.sort_unstable();
    numbers.dedup();
    for entry in numbers.into_iter().filter_map(|number| table.get(number)) {
        let source = Source::new(set, &entry.segment, None)?;
        let span = if entry.segment.id == commit.tip.segment.id {
            Some(commit.proven)
        } else {
            entry.last_span()?
        };
        let Some(span) = span.filter(|span| span.len > 0) else {
            continue;
        };
        for chunk in source.examine(vec![source.layout.stripe(span, span.len - 1)]) {
            let slot = entry.segment.shards[chunk.column];
            let lags = set.lags_at(slot, entry.segment.number);
            if chunk.flaw == Flaw::MISSING && chunk.outlook != Outlook::Lost && !lags {
                set.distrust(slot, SegmentNo(0));
            }
        }
    }
    Ok(())
}

/// Makes a commit fully redundant and durable, before anything is built on it.
fn complete(set: &Arc<ShardSet>, commit: &Commit) -> Result<()> {
    if commit.unproven.is_empty() {
        return Ok(());
    }
    let source = Source::new(set, &Arc::new(commit.tip.segment.clone()), None)?;
    let (mender, geometry) = (Mender::new(&source), source.segment.geometry);
    source.evict();
    let mut holds = vec![true; geometry.width()];
    for run in source.layout.runs(&commit.unproven) {
        for chunk in mender.mend(run) {
            holds[chunk.column] &= chunk.rewritten;
        }
    }
    for (column, holds) in holds.iter_mut().enumerate() {
        *holds &= mender.flush_column(column).is_ok();
    }
    if holds.iter().filter(|holds| **holds).count() >= geometry.k() {
        return Ok(());
    }
    let shards = source.names_of((0..holds.len()).filter(|column| !holds[*column]));
    Err(Error::Unanswered(format!(
        "the last commit cannot be made durable without {shards}; try again"
    )))
}

/// Keeps the files of whatever came after the commit, and keeps new segments apart from them.
fn keep_later_files(set: &ShardSet, inventory: &Inventory, commit: &mut Commit, why: Doubt) {
    let head_end = set.head(|head| head.tip.as_ref().map(|tip| tip.segment.number.next()));
    commit.log.next_segment = commit
        .log
        .next_segment
        .max(inventory.end())
        .max(head_end.unwrap_or_default());
    // What is kept may refer to any older segment too.
    let numbers = SegmentNo(0)..commit.log.next_segment;
    set.keep(Kept { why, numbers });
}

/// Makes the commit that the head led to the pool's state for good.
fn go_on(set: &Arc<ShardSet>, commit: &mut Commit, next: &Fate, commit_id: CommitId, owner: String) -> Result<()> {
    if *next == Fate::Undecided {
        let why = Doubt::Undecided(commit.tip.clone());
        log::warn!(
            "a commit after generation {} is passed over while a shard is away; its files are kept",
            commit_id.generation.0
        );
        keep_later_files(set, &Inventory::take(set), commit, why);
    }
    complete(set, commit)?;
    set.take_over(owner, Footing::Newest(commit.tip.clone()))?;
    set.note_acknowledged(commit_id);
    Ok(())
}

/// Prepares to go on from a commit that the head does not lead to. The head keeps its tip until the first
/// new commit, which follows every generation that any head knows of, so that none of them looks like a fork.
fn go_back(set: &Arc<ShardSet>, commit: &mut Commit, tip: &Tip, owner: String) -> Result<()> {
    let inventory = Inventory::take(set);
    keep_later_files(set, &inventory, commit, Doubt::RolledBack(tip.clone()));
    for entry in commit.log.table.from(SegmentNo(0)) {
        for slot in inventory.lacking(&entry.segment) {
            set.distrust(slot, entry.segment.number);
        }
    }
    // No head says who was given what between the two commits, and what an absent shard has deleted is unknown.
    let earlier = commit.tip.segment.number.min(tip.segment.number);
    for (member, _) in set.members() {
        let from = if set.readable(member.slot).is_some() {
            earlier
        } else {
            SegmentNo(0)
        };
        set.distrust(member.slot, from);
    }
    complete(set, commit)?;
    set.take_over(owner, Footing::Earlier)?;
    let generations = set.heads_found().into_iter().map(|head| head.generation());
    commit.log.generation = generations.fold(commit.log.generation, Generation::max);
    commit.log.edit(Vec::new(), None);
    Ok(())
}

/// Finds the commit to open, and in a pool that is to be written makes it fit to build on.
fn recover(
    set: &Arc<ShardSet>,
    reader: &Reader,
    start: Start,
    owner: String,
    vet: impl FnOnce(CommitId) -> Result<()>,
) -> Result<Option<(Commit, Choice)>> {
    let (seated, published) = (set.head(Clone::clone), set.heads_found().into_iter().next());
    let head = published.as_ref().unwrap_or(&seated);
    let (Some(tip), Some(first)) = (&head.tip, head.writers.last()) else {
        if set.claim() != Claim::Write {
            return Ok(Some((without_a_head(set)?, Choice::Searched)));
        }
        set.vet_headless_members(&|_| false);
        set.take_over(owner, Footing::Empty)?;
        return Ok(None);
    };
    let chosen = choose(set, reader, head, tip, start);
    // A record that a crash tore is neither a loss nor a shard's fault.
    set.forgive(&seated);
    let (mut commit, choice) = chosen?;
    let commit_id = CommitId {
        writer: first.writer,
        generation: commit.tip.generation,
    };
    if matches!(choice, Choice::Followed { .. }) {
        vet(commit_id)?;
        if head.phase == Phase::Writing {
            distrust_short_shards(set, &commit)?;
        }
    }
    if set.claim() == Claim::Write {
        set.vet_headless_members(&|name| commit.log.knows(name));
        // New segments must not fall among files that are kept.
        let kept_ends = set.head(|head| head.annex.kept.iter().map(|kept| kept.numbers.end).max());
        commit.log.next_segment = commit.log.next_segment.max(kept_ends.unwrap_or_default());
        match &choice {
            Choice::Followed { next } => go_on(set, &mut commit, next, commit_id, owner)?,
            Choice::Searched => go_back(set, &mut commit, tip, owner)?,
        }
    } else if let Choice::Followed { next: Fate::Undecided } = choice {
        log::warn!(
            "a commit after generation {} cannot be read while a shard is away",
            commit_id.generation.0
        );
    }
    Ok(Some((commit, choice)))
}

impl Blocks {
    /// Opens the newest whole commit. `vet` may refuse it, and runs before anything is written.
    /// The counts stay in doubt until the index is loaded or rebuilt.
    pub fn open(
        set: Arc<ShardSet>,
        options: BlockOptions,
        owner: String,
        vet: impl FnOnce(CommitId) -> Result<()>,
    ) -> Result<Self> {
        let mut reader = Reader::new(&set, options.cache_bytes, options.verify);
        let (mut log, mut chain, mut unconfirmed) = (Default::default(), Vec::new(), None);
        let mut is_next_torn = false;
        if let Some((commit, choice)) = recover(&set, &reader, options.start, owner, vet)? {
            is_next_torn = matches!(choice, Choice::Followed { next: Fate::Torn });
            if matches!(choice, Choice::Searched) {
                // The cache knows a segment by its number, and may have been reading another history.
                reader = Reader::new(&set, options.cache_bytes, options.verify);
            }
            if set.claim() != Claim::Write {
                unconfirmed = commit.unproven.first().map(|span| (commit.tip.segment.number, span.at));
            }
            (log, chain) = (commit.log, commit.chain);
        }
        let totals = chain.last().map(|link| link.record.totals).unwrap_or_default();
        let changes = chain.into_iter().flat_map(|link| link.record.changes).collect();
        let map_cache_bytes = (options.cache_bytes as u64 / 2).max(16 << 20);
        let blocks = Self {
            counts: Mutex::new(Counts::unloaded(set.keys().index_hasher(), totals, changes)),
            readahead: Mutex::new(Readahead::new(set.settings().geometry, reader.cache_bytes())),
            maps: quick_cache::sync::Cache::with_weighter(64, map_cache_bytes, MapWeight),
            log: Mutex::new(log),
            maintenance: Mutex::default(),
            index_dir: options.index_dir,
            on_fork_risk: options.on_fork_risk,
            epoch: Mutex::default(),
            budget: Mutex::default(),
            promised_bytes: 0.into(),
            hastened: Mutex::default(),
            collectable: Mutex::default(),
            swept: Mutex::default(),
            short_from: Mutex::default(),
            announced_setbacks: Mutex::default(),
            unconfirmed,
            is_next_torn,
            reader,
            set,
        };
        if blocks.set.claim() == Claim::Write {
            blocks.look_at_room();
        }
        Ok(blocks)
    }
}
