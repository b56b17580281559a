//! Shards that show no head. Nothing says which history such a shard belongs to, so its files are the only
//! evidence: its head is replaced only if that strands none of them, or if they are kept.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::annex::{Doubt, Kept};
use super::evidence::Flaw;
use super::head::Role;
use super::set::ShardSet;
use crate::backend::disk::Disk;
use crate::coding::layout::Segment;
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
        Ok(numbers
            .iter()
            .min()
            .zip(numbers.iter().max())
            .map(|(least, most)| *least..most.next()))
    }

    /// Makes it safe to give a head to a shard that shows none, or says why that must wait.
    pub(super) fn vet_headless(&self, disk: &Arc<Disk>, flaw: Flaw, known: Known) -> io::Result<()> {
        match (self.strays(disk, known)?, flaw) {
            (None, _) => Ok(()),
            (Some(_), Flaw::NoAnswer) => Err(io::Error::other(
                "its head cannot be read, and it holds files that may be another history's",
            )),
            (Some(numbers), Flaw::Bad(_)) => {
                let kept = Kept {
                    why: Doubt::HeadLost(disk.location.to_text()),
                    numbers,
                };
                self.amend(|head| head.annex.keep(kept));
                Ok(())
            }
        }
    }

    /// Vets each member that was seated without a head, and takes those that fail out of service.
    pub fn vet_headless_members(&self, known: Known) {
        for (member, health) in self.members() {
            if let (Some(disk), Some(flaw)) = (health.writable(), health.head_flaw)
                && let Err(error) = self.vet_headless(disk, flaw, known)
            {
                self.fail(member.slot, &error);
            }
        }
    }

    /// Says why the chosen head may not be the newest: too few were read to meet every quorum, and a shard
    /// that shows none holds segments from after it.
    pub fn doubt_about_head(&self, known: Known) -> Option<String> {
        let (head, members) = (self.head(Clone::clone), self.members());
        let read = members
            .iter()
            .filter(|(member, health)| member.role != Role::Spare && health.head_held.is_some());
        if read.count() + head.quorum() > head.counted().count() {
            return None;
        }
        let after_tip = head.tip.as_ref()?.segment.number.next();
        for (member, health) in members {
            let (Some(disk), Some(flaw)) = (health.readable(), health.head_flaw) else {
                continue;
            };
            // One that cannot be listed either is as good as absent, and is taken out of service when it is vetted.
            if let Ok(Some(numbers)) = self.strays(disk, &|name| known(name) || is_kept(&head.annex, name))
                && numbers.end > after_tip
            {
                let trouble = if flaw == Flaw::NoAnswer {
                    "cannot be read"
                } else {
                    "is damaged"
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

fn is_kept(annex: &super::annex::Annex, name: &str) -> bool {
    Segment::number_in(name).is_some_and(|number| annex.keeps_stray(number))
}
