//! Sends a segment's undurable end again, after an outage. The same bytes go to the same places, so no nonce
//! gets two contents, and a flush counts because every write that it covers has just been made.

use std::sync::Arc;

use super::batch::{Coder, Load};
use super::column::Flushed;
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
struct Target {
    column: usize,
    watch: Watch,
}

impl Resend {
    /// Fails, and writes nothing, while fewer than k of the segment's shards are in service.
    pub fn run(self) -> Result<Flushed> {
        let geometry = self.segment.geometry;
        let count = if self.loads.is_empty() {
            // All of it was durable before the flush that fell short.
            geometry.width()
        } else {
            self.write_and_flush()?
        };
        Ok(Flushed {
            segment: self.segment.number,
            geometry,
            count,
        })
    }

    /// Returns how many shards took every load and flushed, which is at least k.
    fn write_and_flush(&self) -> Result<usize> {
        let k = self.segment.geometry.k();
        let name: Arc<str> = self.segment.file_name().into();
        let mut targets = self.targets_in_service();
        for load in &self.loads {
            self.set.require(targets.len(), k)?;
            let columns = load.code(&self.coder)?;
            targets = self.ask_each(targets, |target| {
                let name = name.clone();
                let at = load.at;
                let bytes = columns[target.column].clone();
                target
                    .watch
                    .disk()
                    .change(move |backend| backend.write(&name, at, &bytes))
            });
        }
        let flushed = self.ask_each(targets, |target| {
            let name = name.clone();
            target.watch.disk().change(move |backend| backend.flush(&name))
        });
        self.set.require(flushed.len(), k)?;
        Ok(flushed.len())
    }

    fn targets_in_service(&self) -> Vec<Target> {
        let mut targets = Vec::new();
        for (column, slot) in self.segment.shards.iter().enumerate() {
            if let Some(watch) = self.set.watch(*slot) {
                targets.push(Target { column, watch });
            }
        }
        targets
    }

    /// Has all targets do something at once, and returns those that did it and have stayed in service.
    fn ask_each(&self, targets: Vec<Target>, ask: impl Fn(&Target) -> Ticket<()>) -> Vec<Target> {
        let tickets: Vec<_> = targets.iter().map(ask).collect();
        let mut done = Vec::new();
        for (target, ticket) in targets.into_iter().zip(tickets) {
            let answer = ticket.wait();
            if !self.set.has_stayed(&target.watch) {
                // It has failed meanwhile, so a success proves nothing, and an error is not counted twice.
                continue;
            }
            match answer {
                Ok(()) => done.push(target),
                Err(error) => self.set.fail(target.watch.slot(), &error),
            }
        }
        done
    }
}
