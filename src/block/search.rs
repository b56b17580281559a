//! Looks for the newest commit that can be read, when the head leads to none. It goes by the shards' files
//! alone, whose names and headers say what a head would have said. Nothing is written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::scan::{Commit, Scan};
use super::table::Entry;
use crate::backend::disk::Disk;
use crate::stripe::codec::{CodecKind, Geometry};
use crate::stripe::fetch::read_header;
use crate::stripe::head::{Head, Role};
use crate::stripe::ids::{SegmentId, SegmentNo, Slot};
use crate::stripe::layout::Segment;
use crate::stripe::piece::Signer;
use crate::stripe::reader::Reader;
use crate::stripe::set::ShardSet;

const CACHE_BYTES: usize = 8 << 20;

/// A shard that has some file. A retired one has no slot.
type Holder = (Option<Slot>, Arc<Disk>);

type Wanted<'a> = &'a dyn Fn(&Commit) -> bool;

/// The segment files on the shards that answer.
pub(super) struct Inventory<'a> {
    set: &'a Arc<ShardSet>,
    files: BTreeMap<(SegmentNo, SegmentId), Vec<Holder>>,
    /// The members whose files are all here.
    listed: BTreeSet<Slot>,
}

impl<'a> Inventory<'a> {
    pub fn take(set: &'a Arc<ShardSet>) -> Self {
        let members =
            set.members().into_iter().filter_map(|(member, seat)| Some((Some(member.slot), seat.readable()?.clone())));
        let mut inventory = Self { set, files: BTreeMap::new(), listed: BTreeSet::new() };
        for (slot, disk) in members.chain(set.retired().into_iter().map(|disk| (None, disk))) {
            // A shard that cannot be listed is as one that is away.
            let Ok(names) = disk.ask(|backend| backend.list()).wait() else { continue };
            inventory.listed.extend(slot);
            for key in names.iter().filter_map(|name| Segment::number_in(name).zip(Segment::id_in(name))) {
                inventory.files.entry(key).or_default().push((slot, disk.clone()));
            }
        }
        inventory
    }

    /// A number above that of every file.
    pub fn end(&self) -> SegmentNo {
        self.files.last_key_value().map_or(SegmentNo(0), |((number, _), _)| number.next())
    }

    fn holders(&self, segment: &Segment) -> impl Iterator<Item = Slot> {
        self.files.get(&(segment.number, segment.id)).into_iter().flatten().filter_map(|(slot, _)| *slot)
    }

    /// The members that a segment names, and that are known not to have its file.
    pub fn lacking(&self, segment: &Segment) -> Vec<Slot> {
        let lacks = |slot: &Slot| self.listed.contains(slot) && self.holders(segment).all(|holder| holder != *slot);
        segment.shards.iter().copied().filter(lacks).collect()
    }

    /// Gives each column without a member to another: first to one that has the file, then to one that may.
    fn fill_columns(&self, segment: &Segment, columns: Vec<Option<Slot>>) -> Option<Vec<Slot>> {
        let mut others: Vec<Slot> = self.set.head(|head| {
            head.members.iter().filter(|member| member.role != Role::Spare).map(|member| member.slot).collect()
        });
        others.retain(|slot| !columns.contains(&Some(*slot)));
        others.sort_by_key(|slot| (self.holders(segment).all(|holder| holder != *slot), self.listed.contains(slot)));
        let mut others = others.into_iter();
        columns.into_iter().map(|slot| slot.or_else(|| others.next())).collect()
    }

    /// What the first header of each file says: the geometry, and each shard's column.
    fn columns_by_header(&self, blank: &Segment) -> Option<(Geometry, Vec<Option<Slot>>)> {
        let mut found: Option<(Geometry, Vec<Option<Slot>>)> = None;
        for (slot, disk) in self.files.get(&(blank.number, blank.id))? {
            // The other files may say enough without this one.
            let Ok(header) = read_header(disk, blank.file_name().into(), 0) else { continue };
            let (data, parity, column) = Signer::claimed_place(&header);
            let geometry = Geometry { codec: CodecKind::Rs, data, parity };
            let signer =
                Signer::new(self.set.keys.clone(), self.set.label.pool, &Segment { geometry, ..blank.clone() });
            if signer.outline(0, &header).is_some() {
                let (_, columns) = found.get_or_insert_with(|| (geometry, vec![None; geometry.width()]));
                if let Some(unclaimed @ None) = columns.get_mut(column) {
                    *unclaimed = *slot;
                }
            }
        }
        found
    }

    /// The segment with members in the place of shards that have been retired since it was recorded.
    pub fn with_members(&self, segment: &Segment) -> Segment {
        let is_member = |slot: &Slot| self.set.head(|head| head.member(*slot).is_some());
        let mut columns: Vec<Option<Slot>> = segment.shards.iter().map(|slot| Some(*slot).filter(is_member)).collect();
        if columns.contains(&None)
            && let Some((_, by_header)) = self.columns_by_header(segment)
        {
            for (column, holder) in columns.iter_mut().zip(by_header) {
                *column = column.or(holder.filter(|slot| !segment.shards.contains(slot)));
            }
        }
        let shards = self.fill_columns(segment, columns).unwrap_or_else(|| segment.shards.clone());
        Segment { shards, ..segment.clone() }
    }

    /// Describes a segment that no head names.
    fn discover(&self, (number, id): (SegmentNo, SegmentId), head: &Head) -> Option<Segment> {
        let blank = Segment { number, id, geometry: head.settings.geometry, shards: Vec::new() };
        let (geometry, columns) = self.columns_by_header(&blank)?;
        if self.files[&(number, id)].len() < geometry.k() {
            return None;
        }
        let mut segment = Segment { geometry, shards: self.fill_columns(&blank, columns)?, ..blank };
        let reader = Reader::forgiving(self.set, CACHE_BYTES);
        if let Some(codec) = Scan::new(self.set, &segment, &reader, head).ok()?.forward_from(0).codec {
            segment.geometry.codec = codec;
        }
        Some(segment)
    }

    /// The newest commit in one segment that can be read.
    fn newest_in(&self, key: (SegmentNo, SegmentId), heads: &[Head], wanted: Wanted) -> Option<Commit> {
        let tips = || {
            heads.iter().filter_map(|head| head.tip.as_ref()).filter(|tip| (tip.segment.number, tip.segment.id) == key)
        };
        let segment = match tips().next() {
            Some(tip) => self.with_members(&tip.segment),
            None => self.discover(key, heads.first()?)?,
        };
        // The cache knows a segment by its number alone, and two files here may share one.
        let reader = Reader::forgiving(self.set, CACHE_BYTES);
        let scan = Scan::new(self.set, &segment, &reader, heads.first()?).ok()?;
        let (mut records, mut end) = (BTreeSet::new(), 0);
        for start in std::iter::once(0).chain(tips().map(|tip| tip.record.at)) {
            let trail = scan.forward_from(start);
            records.extend(trail.records);
            end = end.max(trail.end);
        }
        // Why one cannot be read makes no difference to trying the one before.
        let commits = records.into_iter().rev().filter_map(|span| scan.readable_commit(span, end).ok());
        commits.map(|commit| self.with_members_throughout(commit)).find(|commit| wanted(commit))
    }

    fn with_members_throughout(&self, mut commit: Commit) -> Commit {
        let entries: Vec<Arc<Entry>> = commit.log.table.from(SegmentNo(0)).cloned().collect();
        for entry in entries {
            let segment = self.with_members(&entry.segment);
            if segment != *entry.segment {
                commit.log.table.insert(Arc::new(Entry { segment: Arc::new(segment), ..Entry::clone(&entry) }));
            }
        }
        commit
    }

    /// The newest commit that can be read and is `wanted`, with members for all the shards that its table names.
    pub fn newest_readable(&self, wanted: Wanted) -> Option<Commit> {
        let heads = self.set.heads_found();
        self.files.keys().rev().find_map(|key| self.newest_in(*key, &heads, wanted))
    }
}
