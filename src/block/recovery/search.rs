//! Looks for the newest commit that can be read, when the head leads to none. It goes by the shards' files
//! alone, whose names and headers say what a head would have said. Nothing is written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::replay::Commit;
use super::scan::Scan;
use crate::backend::Claim;
use crate::backend::disk::Disk;
use crate::block::table::Entry;
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::Segment;
use crate::ids::{SegmentId, SegmentNo, Slot};
use crate::shards::head::{Head, Role};
use crate::shards::set::ShardSet;
use crate::shards::tip::Tip;
use crate::stripe::fetch::read_header;
use crate::stripe::piece::Signer;
use crate::stripe::reader::Reader;

const CACHE_BYTES: usize = 8 << 20;

/// A shard that has some file. A retired one has no slot.
type Holder = (Option<Slot>, Arc<Disk>);

/// The segment files on the shards that answer.
pub(in crate::block) struct Inventory<'a> {
    set: &'a Arc<ShardSet>,
    files: BTreeMap<(SegmentNo, SegmentId), Vec<Holder>>,
    /// The members whose files are all here.
    listed: BTreeSet<Slot>,
}

fn tips_in(heads: &[Head], segment: SegmentId) -> impl Iterator<Item = &Tip> {
    heads
        .iter()
        .filter_map(|head| head.tip.as_ref())
        .filter(move |tip| tip.segment.id == segment)
}

impl<'a> Inventory<'a> {
    pub fn take(set: &'a Arc<ShardSet>) -> Self {
        let members = set
            .members()
            .into_iter()
            .filter_map(|(member, health)| Some((Some(member.slot), health.readable()?.clone())));
        let mut inventory = Self {
            set,
            files: BTreeMap::new(),
            listed: BTreeSet::new(),
        };
        for (slot, disk) in members.chain(set.retired().into_iter().map(|disk| (None, disk))) {
            // A shard that cannot be listed is as one that is away.
            let Ok(names) = disk.ask(|backend| backend.list()).wait() else {
                continue;
            };
            inventory.listed.extend(slot);
            for key in names
                .iter()
                .filter_map(|name| set.plausible_number(name).zip(Segment::id_in(name)))
            {
                inventory.files.entry(key).or_default().push((slot, disk.clone()));
            }
        }
        inventory
    }

    /// A number above that of every file.
    pub fn end(&self) -> SegmentNo {
        self.files
            .last_key_value()
            .map_or(SegmentNo(0), |((number, _), _)| number.next())
    }

    fn holders(&self, segment: &Segment) -> impl Iterator<Item = Slot> {
        self.files
            .get(&(segment.number, segment.id))
            .into_iter()
            .flatten()
            .filter_map(|(slot, _)| *slot)
    }

    /// The members that a segment names, and that are known not to have its file.
    pub fn lacking(&self, segment: &Segment) -> Vec<Slot> {
        let lacks = |slot: &Slot| self.listed.contains(slot) && self.holders(segment).all(|holder| holder != *slot);
        segment.shards.iter().copied().filter(lacks).collect()
    }

    /// Gives each column without a member to another: first to one that has the file, then to one that may.
    fn fill_columns(&self, segment: &Segment, columns: Vec<Option<Slot>>) -> Option<Vec<Slot>> {
        let mut others: Vec<Slot> = self.set.head(|head| {
            head.members
                .iter()
                .filter(|member| member.role != Role::Spare)
                .map(|member| member.slot)
                .collect()
        });
        others.retain(|slot| !columns.contains(&Some(*slot)));
        others.sort_by_key(|slot| {
            (
                self.holders(segment).all(|holder| holder != *slot),
                self.listed.contains(slot),
            )
        });
        // A reader needs no shard for a column that nobody holds, so any slot that is nobody's will do.
        let nobody = (self.set.claim() != Claim::Write).then_some(Slot(u32::MAX));
        let mut others = others.into_iter();
        columns
            .into_iter()
            .map(|slot| slot.or_else(|| others.next()).or(nobody))
            .collect()
    }

    /// What the first header of each file says: the geometry, and each shard's column.
    fn columns_by_header(&self, blank: &Segment) -> Option<(Geometry, Vec<Option<Slot>>)> {
        let mut found: Option<(Geometry, Vec<Option<Slot>>)> = None;
        for (slot, disk) in self.files.get(&(blank.number, blank.id))? {
            // The other files may say enough without this one.
            let Ok(header) = read_header(disk, blank.file_name().into(), 0) else {
                continue;
            };
            let (data, parity, column) = Signer::claimed_place(&header);
            let geometry = Geometry {
                codec: CodecKind::Rs,
                data,
                parity,
            };
            let signer = Signer::new(
                self.set.keys().clone(),
                self.set.pool_id(),
                &Segment {
                    geometry,
                    ..blank.clone()
                },
            );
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
        let mut columns: Vec<Option<Slot>> = segment
            .shards
            .iter()
            .map(|slot| Some(*slot).filter(is_member))
            .collect();
        if columns.contains(&None)
            && let Some((_, by_header)) = self.columns_by_header(segment)
        {
            for (column, holder) in columns.iter_mut().zip(by_header) {
                *column = column.or(holder.filter(|slot| !segment.shards.contains(slot)));
            }
        }
        let shards = self
            .fill_columns(segment, columns)
            .unwrap_or_else(|| segment.shards.clone());
        Segment {
            shards,
            ..segment.clone()
        }
    }

    /// Describes a segment that has enough files to be read. Its codec is `rs` unless a head names it.
    fn describe(&self, (number, id): (SegmentNo, SegmentId), heads: &[Head]) -> Option<Segment> {
        let blank = Segment {
            number,
            id,
            geometry: heads.first()?.settings.geometry,
            shards: Vec::new(),
        };
        let segment = match tips_in(heads, id).next() {
            Some(tip) => self.with_members(&tip.segment),
            None => {
                let (geometry, columns) = self.columns_by_header(&blank)?;
                Segment {
                    geometry,
                    shards: self.fill_columns(&blank, columns)?,
                    ..blank
                }
            }
        };
        (self.files[&(number, id)].len() >= segment.geometry.k()).then_some(segment)
    }

    /// The newest commit in one segment that can be read.
    fn newest_in(&self, segment: &Segment, heads: &[Head]) -> Option<Commit> {
        // The cache knows a segment by its number alone, and two files here may share one.
        let reader = Reader::forgiving(self.set, CACHE_BYTES);
        let scan = Scan::new(self.set, segment, &reader, heads.first()?).ok()?;
        let (mut records, mut end) = (BTreeSet::new(), 0);
        for start in std::iter::once(0).chain(tips_in(heads, segment.id).map(|tip| tip.record.at)) {
            let trail = scan.forward_from(start);
            if let Some(codec) = trail.codec.filter(|_| segment.geometry.codec == CodecKind::Rs) {
                let geometry = Geometry {
                    codec,
                    ..segment.geometry
                };
                return self.newest_in(
                    &Segment {
                        geometry,
                        ..segment.clone()
                    },
                    heads,
                );
            }
            records.extend(trail.records);
            end = end.max(trail.end);
        }
        // Why one cannot be read makes no difference to trying the one before.
        records
            .into_iter()
            .rev()
            .find_map(|span| scan.readable_commit(span, end).ok())
    }

    fn with_members_throughout(&self, mut commit: Commit) -> Commit {
        let entries: Vec<Arc<Entry>> = commit.log.table.from(SegmentNo(0)).cloned().collect();
        for entry in entries {
            let segment = self.with_members(&entry.segment);
            if segment != *entry.segment {
                commit.log.table.insert(Arc::new(Entry {
                    segment: Arc::new(segment),
                    ..Entry::clone(&entry)
                }));
            }
        }
        commit
    }

    /// The newest commit that can be read in the last `limit` segments that have enough files, with members
    /// for all the shards that its table names.
    pub fn newest_readable(&self, limit: usize) -> Option<Commit> {
        let heads = self.set.heads_found();
        let segments = self.files.keys().rev().filter_map(|key| self.describe(*key, &heads));
        let commit = segments
            .take(limit)
            .find_map(|segment| self.newest_in(&segment, &heads))?;
        Some(self.with_members_throughout(commit))
    }
}
