//! Sends a segment's undurable end again, after an outage. The same bytes go to the same places, so no nonce
//! gets two contents, and a flush counts because every write that it covers has just been made.

use std::sync::Arc;

use super::batch::{Coder, Load};
use super::writer::Holders;
use crate::backend::disk::Ticket;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::shards::health::Watch;
use crate::shards::set::ShardSet;

pub struct Resend {
    pub(super) set: Arc<ShardSet>,
    pub(super) segment: Arc<Segment>,
    pub(super) coder: Arc<Coder>,
    pub(super) loads: Vec<Arc<Load>>,
}

/// A column, and its shard as it was before the first write.
type Target = (usize, Watch);

impl Resend {
    /// Has each target do something, and keeps those that did it and have stayed in service.
    fn ask_each(&self, targets: &mut Vec<Target>, ask: impl Fn(&Target) -> Ticket<()>) {
        let tickets: Vec<_> = targets.iter().map(ask).collect();
        for ((column, watch), ticket) in std::mem::take(targets).into_iter().zip(tickets) {
            match ticket.wait() {
                Ok(()) if self.set.has_stayed(&watch) => targets.push((column, watch)),
                Err(error) if self.set.has_stayed(&watch) => self.set.fail(watch.slot(), &error),
                Ok(()) | Err(_) => {}
            }
        }
    }

    /// Fails, and writes nothing, while fewer than k of the segment's shards are in service.
    pub fn run(self) -> Result<Holders> {
        let Segment {
            number,
            geometry,
            shards,
            ..
        } = &*self.segment;
        if self.loads.is_empty() {
            // All of it was durable before the flush that fell short.
            return Ok(Holders {
                segment: *number,
                geometry: *geometry,
                count: geometry.width(),
            });
        }
        let name: Arc<str> = self.segment.file_name().into();
        let mut targets: Vec<Target> = shards
            .iter()
            .enumerate()
            .filter_map(|(column, slot)| Some((column, self.set.watch(*slot)?)))
            .collect();
        for load in &self.loads {
            self.set.require(targets.len(), geometry.k())?;
            let columns = load.code(&self.coder)?;
            self.ask_each(&mut targets, |(column, watch)| {
                let (name, at, bytes) = (name.clone(), load.at, columns[*column].clone());
                watch.disk().change(move |backend| backend.write(&name, at, &bytes))
            });
        }
        self.ask_each(&mut targets, |(_, watch)| {
            let name = name.clone();
            watch.disk().change(move |backend| backend.flush(&name))
        });
        self.set.require(targets.len(), geometry.k())?;
        Ok(Holders {
            segment: *number,
            geometry: *geometry,
            count: targets.len(),
        })
    }
}
