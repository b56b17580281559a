//! Opening the log: makes the chosen commit fit to build on.
//! A commit is passed over in silence only if it is proven torn. Otherwise its files are kept.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::choose::{Choice, Start, choose, without_a_head};
use super::replay::{Commit, Link};
use super::scan::Fate;
use super::search::Inventory;
use crate::backend::Claim;
use crate::block::index::counts::Counts;
use crate::block::log::Log;
use crate::block::node_cache::NodeCache;
use crate::block::readahead::Readahead;
use crate::block::table::{Entry, MapWeight, Table};
use crate::block::upkeep::courtesy::Courtesy;
use crate::block::{BlockOptions, Blocks, Unconfirmed};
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

const LEAST_MAP_CACHE_BYTES: u64 = 16 << 20;

/// What `Blocks` starts from. The default is a pool with no commit yet.
#[derive(Default)]
struct Recovered {
    log: Log,
    chain: Vec<Link>,
    unconfirmed: Option<Unconfirmed>,
    is_next_torn: bool,
}

impl Recovered {
    fn at(set: &ShardSet, commit: Commit, choice: &Choice) -> Self {
        // A writer has completed the commit. A reader takes it as the crash left it.
        let unconfirmed = match commit.unproven.first() {
            Some(span) if set.claim() != Claim::Write => Some(Unconfirmed {
                segment: commit.tip.segment.number,
                from: span.at,
            }),
            _ => None,
        };
        Self {
            log: commit.log,
            chain: commit.chain,
            unconfirmed,
            is_next_torn: matches!(choice, Choice::Followed { next: Fate::Torn }),
        }
    }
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
        let recovered = match recover(&set, &reader, options.start, owner, vet)? {
            Some((commit, choice)) => {
                if matches!(choice, Choice::Searched) {
                    // The cache knows a segment by its number, and may have been reading another history.
                    reader = Reader::new(&set, options.cache_bytes, options.verify);
                }
                Recovered::at(&set, commit, &choice)
            }
            None => Recovered::default(),
        };
        let blocks = Self::assemble(set, reader, options, recovered);
        if blocks.set.claim() == Claim::Write {
            blocks.look_at_room();
        }
        Ok(blocks)
    }

    fn assemble(set: Arc<ShardSet>, reader: Arc<Reader>, options: BlockOptions, recovered: Recovered) -> Self {
        let chain = recovered.chain;
        let totals = chain.last().map(|link| link.record.totals).unwrap_or_default();
        let changes = chain.into_iter().flat_map(|link| link.record.changes).collect();
        let map_cache_bytes = (options.cache_bytes as u64 / 2).max(LEAST_MAP_CACHE_BYTES);
        Self {
            counts: Mutex::new(Counts::unloaded(set.keys().index_hasher(), totals, changes)),
            readahead: Mutex::new(Readahead::new(set.settings().geometry, reader.cache_bytes())),
            maps: quick_cache::sync::Cache::with_weighter(64, map_cache_bytes, MapWeight),
            log: Mutex::new(recovered.log),
            maintenance: Mutex::default(),
            courtesy: Courtesy::new(),
            node_cache: options.cache_dir.and_then(|place| NodeCache::open(&place, &set)),
            index_dir: options.index_dir,
            on_fork_risk: options.on_fork_risk,
            epoch: Mutex::default(),
            budget: Mutex::default(),
            promised_bytes: 0.into(),
            hastened: Mutex::default(),
            collectable: Mutex::default(),
            incoming: Mutex::default(),
            swept: Mutex::default(),
            short_from: Mutex::default(),
            announced_setbacks: Mutex::default(),
            unconfirmed: recovered.unconfirmed,
            is_next_torn: recovered.is_next_torn,
            reader,
            set,
        }
    }
}

/// Finds the commit to open, and in a pool that is to be written makes it fit to build on.
/// `None` for a pool with no commit yet.
fn recover(
    set: &Arc<ShardSet>,
    reader: &Reader,
    start: Start,
    owner: String,
    vet: impl FnOnce(CommitId) -> Result<()>,
) -> Result<Option<(Commit, Choice)>> {
    let head_in_memory = set.head(Clone::clone);
    // Only the head as it was published says which shards the last writer was giving its commits to.
    let published = set.heads_found().into_iter().next();
    let head = published.as_ref().unwrap_or(&head_in_memory);
    let (Some(tip), Some(last_writer)) = (&head.tip, head.writers.last()) else {
        return recover_without_a_tip(set, owner);
    };

    let chosen = choose(set, reader, head, tip, start);
    // A record that a crash tore is neither a loss nor a shard's fault.
    set.forgive(&head_in_memory);
    let (mut commit, choice) = chosen?;
    let commit_id = CommitId {
        writer: last_writer.writer,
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
        number_segments_past_kept_files(set, &mut commit);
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

/// Where no head names a commit, a reader searches the files for one, and a writer starts an empty log.
fn recover_without_a_tip(set: &Arc<ShardSet>, owner: String) -> Result<Option<(Commit, Choice)>> {
    if set.claim() != Claim::Write {
        return Ok(Some((without_a_head(set)?, Choice::Searched)));
    }
    set.vet_headless_members(&|_| false);
    set.take_over(owner, Footing::Empty)?;
    Ok(None)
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
    // A head that points at the commit vouches that it is durable, so that comes first.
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
    distrust_shards_lacking_files(set, &inventory, &commit.log.table);
    distrust_all_shards(set, commit.tip.segment.number.min(tip.segment.number));
    complete(set, commit)?;
    set.take_over(owner, Footing::Earlier)?;
    let generations = set.heads_found().into_iter().map(|head| head.generation());
    commit.log.generation = generations.fold(commit.log.generation, Generation::max);
    commit.log.force_record();
    Ok(())
}

/// Makes a commit fully redundant and durable, before anything is built on it. Fails unless k shards then hold it.
fn complete(set: &Arc<ShardSet>, commit: &Commit) -> Result<()> {
    if commit.unproven.is_empty() {
        return Ok(());
    }
    let source = Source::new(set, &Arc::new(commit.tip.segment.clone()), None)?;
    let mender = Mender::new(&source);
    let geometry = source.segment.geometry;
    // A cache may show bytes that never reached the medium.
    source.evict();
    let mut lacking_columns = BTreeSet::new();
    for run in source.layout.runs(&commit.unproven) {
        for chunk in mender.mend(run) {
            if !chunk.rewritten {
                lacking_columns.insert(chunk.column);
            }
        }
    }
    // Those that needed no repair are flushed too, since the crash may have come before their flush.
    for column in 0..geometry.width() {
        if let Err(error) = mender.flush_column(column) {
            log::debug!("a shard does not count as holding the last commit: {error}");
            lacking_columns.insert(column);
        }
    }
    if geometry.width() - lacking_columns.len() >= geometry.k() {
        return Ok(());
    }
    let shards = source.names_of(lacking_columns.into_iter());
    Err(Error::Unanswered(format!(
        "the last commit cannot be made durable without {shards}; try again"
    )))
}

/// Keeps the files of whatever came after the commit, and keeps new segments apart from them.
fn keep_later_files(set: &ShardSet, inventory: &Inventory, commit: &mut Commit, why: Doubt) {
    if let Some(after_tip) = set.head(|head| head.tip.as_ref().map(|tip| tip.segment.number.next())) {
        commit.log.skip_numbers_below(after_tip);
    }
    commit.log.skip_numbers_below(inventory.end());
    // What is kept may refer to any older segment too.
    let numbers = SegmentNo(0)..commit.log.next_segment;
    set.keep(Kept { why, numbers });
}

/// New segments must not fall among files that are kept.
fn number_segments_past_kept_files(set: &ShardSet, commit: &mut Commit) {
    if let Some(end) = set.head(|head| head.annex.kept.iter().map(|kept| kept.numbers.end).max()) {
        commit.log.skip_numbers_below(end);
    }
}

/// Marks stale each shard that lacks the end of its newest segments. Its head may pass as current though it
/// has been put back from a copy, since an fsync writes no head.
fn distrust_short_shards(set: &Arc<ShardSet>, commit: &Commit) -> Result<()> {
    let table = &commit.log.table;
    for number in newest_segments(set, table) {
        if let Some(entry) = table.get(number) {
            distrust_shards_lacking_the_end(set, commit, entry)?;
        }
    }
    Ok(())
}

/// The segment of each head's tip, and the last segment of each member.
fn newest_segments(set: &ShardSet, table: &Table) -> BTreeSet<SegmentNo> {
    let mut numbers = BTreeSet::new();
    for head in set.heads_found() {
        if let Some(tip) = &head.tip {
            numbers.insert(tip.segment.number);
        }
    }
    for (member, _) in set.members() {
        let held = table
            .entries()
            .filter(|entry| entry.segment.shards.contains(&member.slot));
        if let Some(entry) = held.last() {
            numbers.insert(entry.segment.number);
        }
    }
    numbers
}

/// Marks stale, from the first segment on, each shard that lacks the last stripe of a segment that was durable.
fn distrust_shards_lacking_the_end(set: &Arc<ShardSet>, commit: &Commit, entry: &Entry) -> Result<()> {
    let source = Source::new(set, &entry.segment, None)?;
    let last_durable = if entry.segment.id == commit.tip.segment.id {
        Some(commit.proven)
    } else {
        entry.last_span()?
    };
    let Some(span) = last_durable.filter(|span| span.len > 0) else {
        return Ok(());
    };
    for chunk in source.examine(vec![source.layout.stripe(span, span.len - 1)]) {
        let slot = entry.segment.shards[chunk.column];
        let is_known_to_lag = set.lags_at(slot, entry.segment.number);
        if chunk.flaw == Flaw::MISSING && chunk.outlook != Outlook::Lost && !is_known_to_lag {
            set.distrust(slot, SegmentNo(0));
        }
    }
    Ok(())
}

/// Marks stale each shard that is seen to lack a file which the table expects of it.
fn distrust_shards_lacking_files(set: &ShardSet, inventory: &Inventory, table: &Table) {
    for entry in table.entries() {
        for slot in inventory.lacking(&entry.segment) {
            set.distrust(slot, entry.segment.number);
        }
    }
}

/// Marks every shard stale from the segment that the pool goes back to, since no head says who was given what
/// after it. An absent shard is stale throughout, since what it has deleted is unknown.
fn distrust_all_shards(set: &ShardSet, from: SegmentNo) {
    for (member, _) in set.members() {
        if set.readable(member.slot).is_some() {
            set.distrust(member.slot, from);
        } else {
            set.distrust(member.slot, SegmentNo(0));
        }
    }
}
