//! Shards that show no head. Nothing says which history such a shard belongs to, so its files are the only
//! evidence: its head is replaced only if that strands none of them, or if they are kept.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::annex::{Annex, Doubt, Kept};
use super::evidence::Flaw;
use super::set::ShardSet;
use crate::backend::disk::Disk;
use crate::coding::layout::Segment;
use crate::error::Dismiss;
use crate::ids::SegmentNo;
use crate::text;

/// Says whether the pool has a use for the segment file of this name.
pub type Known<'a> = &'a dyn Fn(&str) -> bool;

/// No history gets this many segments ahead of another.
const LONGEST_LEAD: u64 = 1 << 32;

impl ShardSet {
    /// The number in a segment file's name. Names are not authenticated, and new segments are numbered
    /// after those that are kept, so a number that could use them all up is not believed.
    pub fn plausible_number(&self, name: &str) -> Option<SegmentNo> {
        let tip = self.head(|head| head.tip.as_ref().map_or(0, |tip| tip.segment.number.0));
        Segment::number_in(name).filter(|number| number.0 <= tip.saturating_add(LONGEST_LEAD))
    }

    /// The numbers among which lie the shard's segment files that the pool has no use for, if it has any.
    fn strays(&self, disk: &Arc<Disk>, known: Known) -> io::Result<Option<Range<SegmentNo>>> {
        let names = disk.ask(|backend| backend.list()).wait()?;
        let numbers: Vec<_> = names
            .iter()
            .filter(|name| !known(name))
            .filter_map(|name| self.plausible_number(name))
            .collect();
        match (numbers.iter().min(), numbers.iter().max()) {
            (Some(least), Some(most)) => Ok(Some(*least..most.next())),
            _ => Ok(None),
        }
    }

    /// Makes it safe to give a head to a shard that shows none, or says why that must wait.
    pub(super) fn vet_headless(&self, disk: &Arc<Disk>, flaw: Flaw, known: Known) -> io::Result<()> {
        let Some(numbers) = self.strays(disk, known)? else {
            return Ok(());
        };
        match flaw {
            Flaw::NoAnswer => Err(io::Error::other(
                "its head cannot be read, and it holds files that may be another history's",
            )),
            Flaw::Bad(_) => {
                let kept = Kept {
                    why: Doubt::HeadLost(disk.location.to_text()),
                    numbers,
                };
                self.amend(|head| head.annex.keep(kept));
                Ok(())
            }
        }
    }

    /// Vets each member that was put in service without a head, and takes those that fail out of service.
    pub fn vet_headless_members(&self, known: Known) {
        for (member, health) in self.members() {
            if let Some(disk) = health.writable()
                && let Some(flaw) = health.head_flaw
                && let Err(error) = self.vet_headless(disk, flaw, known)
            {
                self.fail(member.slot, &error);
            }
        }
    }

    /// Says why the chosen head may not be the newest: too few were read to meet every quorum, and a shard
    /// that shows none holds segments from after it.
    pub fn doubt_about_head(&self, known: Known) -> Option<String> {
        let head = self.head(Clone::clone);
        let members = self.members();
        let heads_read = members
            .iter()
            .filter(|(member, health)| !member.is_spare() && health.head_held.is_some())
            .count();
        let meets_every_quorum = heads_read + head.quorum() > head.counted().count();
        if meets_every_quorum {
            return None;
        }
        let after_tip = head.tip.as_ref()?.segment.number.next();
        for (member, health) in members {
            let Some(disk) = health.readable() else { continue };
            let Some(flaw) = health.head_flaw else { continue };
            let strays = self
                .strays(disk, &|name| known(name) || is_kept(&head.annex, name))
                .ok_because(
                    "a shard that cannot be listed is as good as absent, and is vetted before it is written to",
                );
            if let Some(Some(numbers)) = strays
                && numbers.end > after_tip
            {
                let trouble = match flaw {
                    Flaw::NoAnswer => "cannot be read",
                    Flaw::Bad(_) => "is damaged",
                };
                return Some(format!(
                    "the head of shard {} {trouble}, and that shard holds newer segments than the other heads know of",
                    text::show(&member.location)
                ));
            }
        }
        None
    }
}

fn is_kept(annex: &Annex, name: &str) -> bool {
    Segment::number_in(name).is_some_and(|number| annex.keeps_stray(number))
}
