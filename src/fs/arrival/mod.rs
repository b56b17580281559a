//! Receives a snapshot into a hidden volume, which starts as a clone of its base. That volume is committed like any
//! other, with a note of how far it has come, so a transfer can go on after a crash. Until it is whole it need not be
//! consistent, and nothing shows it.
//!
//! `edits` builds it, `check::vet` checks it, and `publish` makes it a snapshot.

mod edits;
pub mod gaps;
mod publish;

use super::records::{
    Arrival, Counters, Family, Maker, Provenance, Purged, Rules, Ties, Usage, VolumeId, VolumeRecord,
};
use crate::guard::unlock;
use std::sync::Arc;

use super::catalog::Catalog;
use super::check::{LostRanges, Vetted};
use super::extent::Extent;
use super::items::{Kind, Timestamp};
use super::snapshots::check_name;
use super::ties::UnderWay;
use super::{Cost, Fs};
use crate::error::{Error, Result};
use crate::ids::{PeerId, SnapshotId};
use crate::shards::label::Feature;
use crate::text;
use crate::tree::Tree;
use crate::tree::node::Key;
use crate::tree::walk::Met;

use self::gaps::Gaps;
pub use self::publish::Published;

/// What a sender says of a snapshot before its contents.
#[derive(Clone, Debug)]
pub struct Announced {
    pub id: SnapshotId,
    pub name: Vec<u8>,
    pub created: Timestamp,
    pub maker: Maker,
    /// The live tree is to be as this snapshot instead, if the destination has it.
    pub gave_way_to: Option<SnapshotId>,
    pub source: PeerId,
    pub base: Option<SnapshotId>,
    /// Where the contents start, if they go on from a transfer that was cut.
    pub resumes_at: Option<Key>,
    pub gaps: Gaps,
}

/// What becomes of a destination that has changed, and of a snapshot there whose name is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnConflict {
    Refuse,
    /// They are kept as snapshots under other names.
    SetAside,
}

/// Which contents the live tree may have, and still count as unchanged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unchanged {
    AsBase,
    /// Or those of the last snapshot from the same source, which has been deleted there.
    AsBaseOrLastReceived,
}

/// The main tree or a clone, while it is this one's turn to receive there.
pub struct Reception<'a> {
    fs: &'a Fs,
    into: Option<Vec<u8>>,
    on_conflict: OnConflict,
    unchanged: Unchanged,
    _turn: UnderWay<'a>,
}

/// A snapshot that is arriving.
pub struct Arriving<'a> {
    fs: &'a Fs,
    volume: VolumeId,
    base: Option<VolumeId>,
    announced: Announced,
    /// No inode or entry may have a number from these on.
    limits: Counters,
    /// With more data than this, no deleting that is yet to arrive could bring it within the quota.
    allowed_bytes: Option<u64>,
}

/// A snapshot that has partly arrived.
pub struct Partial {
    pub volume: VolumeId,
    pub id: SnapshotId,
    pub name: Vec<u8>,
    pub arrival: Arrival,
}

fn quoted(name: &[u8]) -> String {
    format!("\"{}\"", text::escape(name))
}

impl Fs {
    pub fn reception(
        &self,
        into: Option<&[u8]>,
        on_conflict: OnConflict,
        unchanged: Unchanged,
    ) -> Result<Reception<'_>> {
        if let Some(name) = into {
            check_name(name).map_err(|error| Error::Invalid(format!("bad clone name {}: {error}", quoted(name))))?;
        }
        self.set.check_writable()?;
        // A snapshot that cannot be listed just now may be the base.
        self.complete_catalog()?;
        Ok(Reception {
            fs: self,
            into: into.map(<[u8]>::to_vec),
            on_conflict,
            unchanged,
            _turn: self.begin_receiving(into)?,
        })
    }

    pub fn partials(&self) -> Vec<Partial> {
        let partial = |record: VolumeRecord| {
            Some(Partial {
                volume: record.id,
                id: self.snapshot_id(&record),
                name: record.name,
                arrival: *record.ties.arrival?,
            })
        };
        self.snapshots(Family::ARRIVING)
            .into_iter()
            .filter_map(partial)
            .collect()
    }

    /// Drops a snapshot that has partly arrived. Its sender still has all of it.
    fn drop_partial(&self, volume: VolumeId) -> Result<()> {
        self.rearrange(Cost::Frees, |catalog| catalog.remove(&self.nodes, volume))?;
        self.set.work_bell().ring();
        self.sync_change()
    }

    /// Whether a volume refers to lost addresses, or has a node that the shards prove lost.
    fn has_lost_parts(&self, volume: VolumeId, lost: &LostRanges) -> Result<bool> {
        let mut has_lost = false;
        self.view(volume)?.tree.salvage(&self.nodes, &mut |met| {
            has_lost |= match met {
                Met::Item(key, item) if Kind::of(key) == Some(Kind::Extent) => {
                    lost.touches_extent(&Extent::decode(key, item)?)
                }
                Met::Item(..) => false,
                Met::Gap(_, cause) => matches!(cause, Error::Lost(_) | Error::Corrupt(_)),
            };
            Ok(())
        })?;
        Ok(has_lost)
    }

    /// Drops the partly arrived snapshots that have lost something, so that they are sent afresh.
    pub fn drop_damaged_partials(&self, lost: &LostRanges) -> Result<()> {
        for partial in self.partials() {
            match self.has_lost_parts(partial.volume, lost) {
                Ok(true) => {
                    log::warn!(
                        "what has arrived of the snapshot {} is damaged, and is dropped",
                        quoted(&partial.name)
                    );
                    self.rearrange_as_listed(|catalog| catalog.remove(&self.nodes, partial.volume))?;
                }
                // If it is stale, it has become a snapshot or been dropped since it was listed.
                Ok(false) | Err(Error::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl<'a> Reception<'a> {
    /// `None` for a clone that does not exist yet.
    pub fn family(&self) -> Option<Family> {
        self.family_in(&self.fs.state.lock().catalog)
    }

    fn family_in(&self, catalog: &Catalog) -> Option<Family> {
        match &self.into {
            Some(name) => catalog.named(None, name).map(|clone| clone.family),
            None => Some(Family::MAIN),
        }
    }

    pub fn snapshots(&self) -> Vec<VolumeRecord> {
        self.family()
            .map(|family| self.fs.snapshots(family))
            .unwrap_or_default()
    }

    pub fn find(&self, id: SnapshotId) -> Option<VolumeRecord> {
        self.snapshots()
            .into_iter()
            .rfind(|record| self.fs.snapshot_id(record) == id)
    }

    pub fn partial(&self) -> Option<Partial> {
        self.fs
            .partials()
            .into_iter()
            .find(|partial| partial.arrival.into == self.into)
    }

    /// Frees what has arrived of a transfer that was cut. Returns the snapshot's name, if there was one.
    pub fn drop_partial(&self) -> Result<Option<Vec<u8>>> {
        let Some(partial) = self.partial() else { return Ok(None) };
        self.fs.drop_partial(partial.volume)?;
        Ok(Some(partial.name))
    }

    /// Checks that the snapshot could be taken in now, and returns its base.
    fn check_welcome(&self, announced: &Announced) -> Result<Option<VolumeRecord>> {
        let name = quoted(&announced.name);
        check_name(&announced.name).map_err(|error| Error::Invalid(format!("bad snapshot name {name}: {error}")))?;
        if !announced.created.is_valid() {
            return Err(Error::Invalid(format!("the snapshot {name} has an impossible time")));
        }
        if let Some(known) = self.find(announced.id) {
            return Err(Error::Invalid(format!(
                "the destination has this snapshot already, as {}",
                quoted(&known.name)
            )));
        }
        let base = announced.base.and_then(|id| self.find(id));
        if announced.base.is_some() && base.is_none() {
            return Err(Error::Invalid(format!(
                "the destination lacks the base that {name} was sent from; a snapshot that only has the same name will \
                 not do. Send that base first, or let `shardfs replicate` find one"
            )));
        }
        if let Some(base) = &base {
            announced.gaps.check_fits(base)?;
        }
        self.check_no_conflict(announced, base.as_ref())?;
        Ok(base)
    }

    /// Begins to take a snapshot in, or goes on with it. Whatever else had partly arrived here is dropped.
    pub fn begin(&self, announced: Announced) -> Result<Arriving<'a>> {
        let base = self.check_welcome(&announced)?.map(|base| base.id);
        let volume = match announced.resumes_at {
            Some(key) => self.partial_to_resume(&announced, key)?,
            None => {
                self.drop_partial()?;
                self.add_partial(&announced, base)?
            }
        };
        let arriving = Arriving {
            fs: self.fs,
            volume,
            base,
            announced,
            limits: edits::limits(self.fs.counters()),
            allowed_bytes: self.allowed_bytes(base)?,
        };
        arriving.remove_orphans()?;
        // Once a frame has been noted this has been done, and the files that are there have been sent.
        if arriving.announced.resumes_at.is_none_or(|key| key == Key::MIN) {
            arriving.remove_files(&arriving.announced.gaps.afresh)?;
        }
        Ok(arriving)
    }

    /// The most data that the live tree may come to have: its quota, or what it has now if that is more.
    fn quota_bytes(&self) -> Result<Option<u64>> {
        let Some(family) = self.family() else { return Ok(None) };
        Ok(self
            .fs
            .quota_if_any(family)?
            .map(|(limit_bytes, used_bytes)| limit_bytes.max(used_bytes)))
    }

    fn allowed_bytes(&self, base: Option<VolumeId>) -> Result<Option<u64>> {
        let Some(quota_bytes) = self.quota_bytes()? else {
            return Ok(None);
        };
        let base_bytes = base.map_or(Ok(0), |base| self.fs.data_bytes(base))?;
        Ok(Some(quota_bytes.saturating_add(base_bytes)))
    }

    fn partial_to_resume(&self, announced: &Announced, key: Key) -> Result<VolumeId> {
        let wanted = (
            announced.id,
            announced.gaps.resuming_as(announced.source),
            announced.base,
            key,
        );
        match self.partial() {
            Some(Partial {
                volume, id, arrival, ..
            }) if (id, arrival.source, arrival.base, arrival.reached) == wanted => Ok(volume),
            _ => Err(Error::Invalid(
                "the stream goes on from a part that the destination does not have".into(),
            )),
        }
    }

    fn add_partial(&self, announced: &Announced, base: Option<VolumeId>) -> Result<VolumeId> {
        let fs = self.fs;
        fs.allow(Feature::Receiving, Cost::Alters)?;
        let arrival = Arrival {
            into: self.into.clone(),
            source: announced.gaps.resuming_as(announced.source),
            base: announced.base,
            reached: Key::MIN,
            received_bytes: 0,
        };
        fs.rearrange(Cost::Adds(0), |catalog| {
            let id = catalog.next_id()?;
            let (root, usage) = match base {
                Some(base) => {
                    let base = &catalog.volume(base)?.record;
                    (base.root, base.usage)
                }
                None => {
                    // The volume gets a reference of its own, so this one is dropped in time.
                    let root = fs.break_off_on_error(Tree::empty().flush(&fs.nodes))?;
                    catalog.dying.push(root);
                    (root, Usage::NONE)
                }
            };
            let record = VolumeRecord {
                id,
                family: Family::ARRIVING,
                snapshot: Some(announced.maker),
                name: announced.name.clone(),
                created: announced.created,
                root,
                usage,
                rules: Rules::default(),
                mark: None,
                former_id: None,
                ties: Ties {
                    provenance: Provenance::Received(announced.id),
                    base_for: Vec::new(),
                    gave_way_to: announced.gave_way_to,
                    arrival: Some(Box::new(arrival)),
                    purged: announced
                        .gaps
                        .own
                        .as_ref()
                        .map(|own| Arc::new(Purged::new(own.id, &own.inodes))),
                    live_twin: None,
                },
            };
            catalog.add(&fs.nodes, record)?;
            Ok(id)
        })
    }
}

impl Arriving<'_> {
    /// Fails with `Invalid` if the tree is not consistent. No view is held during a `pause`.
    pub fn vet(&self, pause: &dyn Fn() -> Result<()>) -> Result<Vetted> {
        self.fs.vet(self.base, self.volume, pause)
    }

    /// Notes that all before `key` has been applied. The note is committed with it, or later.
    pub fn note_reached(&self, key: Key, more_bytes: u64) -> Result<()> {
        let fs = self.fs;
        let mut state = fs.state.lock();
        fs.set.check_writable()?;
        let outcome = state.catalog.retie(&fs.nodes, self.volume, |ties| {
            if let Some(arrival) = &mut ties.arrival {
                arrival.reached = key;
                arrival.received_bytes = arrival.received_bytes.saturating_add(more_bytes);
            }
        });
        fs.note_change(&mut state)?;
        outcome?;
        unlock(state);
        self.check_within(self.allowed_bytes)
    }

    fn check_within(&self, limit_bytes: Option<u64>) -> Result<()> {
        match limit_bytes {
            Some(limit_bytes) if self.fs.data_bytes(self.volume)? > limit_bytes => Err(Error::Failed(format!(
                "the snapshot {} has more data than the destination's quota allows; `shardfs quota` raises it",
                quoted(&self.announced.name)
            ))),
            _ => Ok(()),
        }
    }
}
