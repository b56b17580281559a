//! Repairs that could not get their proof. Each has done the rest of its work, and is tried again when a
//! shard comes or goes, or else after a pause that grows. Waiting for absent shards alone touches no disk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::clock;
use crate::error::Error;
use crate::ids::Slot;
use crate::shards::set::ShardSet;
use crate::shards::state::{Health, TroubleKind};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    /// Reading the part of the catalog that gave no answer.
    Catalog,
    /// Looking again at commits that were passed over.
    Review,
    CatchUp(Slot),
    /// Moving commits that fewer than k+C shards took to shards that are in service.
    Confirm,
    Drain(Slot),
    Restripe,
}

/// How a pass over a task has ended.
#[must_use]
pub enum Outcome {
    Done,
    Waiting(Obstacle),
}

#[derive(Clone, Default)]
pub struct Obstacle {
    /// The shards that gave no answer.
    pub shards: BTreeSet<Slot>,
    /// The last error, if the shards are not all that is in the way.
    pub error: Option<String>,
}

struct Wait {
    obstacle: Obstacle,
    /// The placement's revision when the pass began.
    placement_revision: u64,
    pause: Duration,
    /// When to try again. `None` if only a shard's return can help.
    due: Option<Instant>,
}

#[derive(Default)]
pub struct Waits(BTreeMap<Task, Wait>);

impl Obstacle {
    pub fn from_error(error: &Error) -> Self {
        Self {
            shards: BTreeSet::new(),
            error: Some(error.to_string()),
        }
    }

    pub fn from_shards(shards: BTreeSet<Slot>) -> Self {
        Self { shards, error: None }
    }

    /// Takes in what held up a later step of the same pass.
    pub fn add(&mut self, later: Self) {
        self.shards.extend(later.shards);
        if later.error.is_some() {
            self.error = later.error;
        }
    }

    pub fn into_outcome(self) -> Outcome {
        if self.shards.is_empty() && self.error.is_none() {
            Outcome::Done
        } else {
            Outcome::Waiting(self)
        }
    }

    /// Whether nothing can change until a shard is back.
    pub fn needs_a_return(&self, set: &ShardSet) -> bool {
        let is_away = |health: &Health| {
            health
                .trouble
                .as_ref()
                .is_some_and(|trouble| matches!(trouble.kind, TroubleKind::Missing | TroubleKind::Slow))
        };
        let mut awaited = set
            .members()
            .into_iter()
            .filter(|(member, _)| self.shards.contains(&member.slot));
        self.error.is_none() && awaited.all(|(_, health)| is_away(&health))
    }

    pub fn describe(&self, set: &ShardSet) -> String {
        let names: Vec<_> = self
            .shards
            .iter()
            .map(|slot| format!("shard {}", set.name_of(*slot)))
            .collect();
        let mut reasons = Vec::new();
        if !names.is_empty() {
            let names = names.join(" or ");
            reasons.push(format!("some pieces cannot be rebuilt without an answer from {names}"));
        }
        if let Some(error) = &self.error {
            reasons.push(error.clone());
        }
        reasons.join("; ")
    }
}

impl Waits {
    pub fn is_due(&self, task: Task, set: &ShardSet) -> bool {
        self.0.get(&task).is_none_or(|wait| {
            wait.placement_revision != set.placement_revision() || wait.due.is_some_and(|due| due <= clock::now())
        })
    }

    /// Notes how a pass that began at `placement_revision` has ended.
    pub fn note(&mut self, task: Task, placement_revision: u64, outcome: Outcome, set: &ShardSet) {
        let before = self.0.remove(&task);
        if let Outcome::Waiting(obstacle) = outcome {
            let pause = before.map_or(FIRST_PAUSE, |before| (before.pause * 2).min(LONGEST_PAUSE));
            let due = if obstacle.needs_a_return(set) {
                None
            } else {
                Some(clock::now() + pause)
            };
            self.0.insert(
                task,
                Wait {
                    obstacle,
                    placement_revision,
                    pause,
                    due,
                },
            );
            set.health_bell().ring();
        } else if before.is_some() {
            set.health_bell().ring();
        }
    }

    /// Forgets the tasks that are no longer owed.
    pub fn keep_only(&mut self, owed: &[Task]) {
        self.0.retain(|task, _| owed.contains(task));
    }

    /// How long until the next try that no shard's return will prompt.
    pub fn rest(&self) -> Option<Duration> {
        let due = self.0.values().filter_map(|wait| wait.due).min()?;
        Some(due.saturating_duration_since(clock::now()).max(FIRST_PAUSE))
    }

    pub fn obstacles(&self) -> Vec<(Task, Obstacle)> {
        self.0
            .iter()
            .map(|(task, wait)| (*task, wait.obstacle.clone()))
            .collect()
    }
}
