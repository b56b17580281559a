//! Looks for the newest commit that can be read, when the head leads to none. It goes by the shards' files
//! alone, whose names and headers say what a head would have said. Nothing is written.

use std::collections::{BTreeMap, BTreeSet};
use std::iter;
use std::sync::Arc;

use super::replay::Commit;
use super::scan::Scan;
use crate::backend::Claim;
use crate::backend::disk::Disk;
use crate::block::table::{Entry, Table};
use crate::coding::codec::{CodecKind, Geometry};
use crate::coding::layout::{Arrangement, Segment};
use crate::error::Dismiss;
use crate::ids::{SegmentId, SegmentNo, Slot};
use crate::shards::head::{Head, Role};
use crate::shards::set::ShardSet;
use crate::shards::tip::Tip;
use crate::stripe::piece::Signer;
use crate::stripe::ranges::read_header;
use crate::stripe::reader::Reader;

const CACHE_BYTES: usize = 8 << 20;

/// One shard's file of a segment.
struct FoundFile {
    /// `None` on a retired shard.
    slot: Option<Slot>,
    disk: Arc<Disk>,
}

/// What the headers of a segment's files say of it.
struct Headers {
    geometry: Geometry,
    /// The member that has each column, if any does.
    columns: Vec<Option<Slot>>,
}

/// The segment files on the shards that answer.
pub(super) struct Inventory<'a> {
    set: &'a Arc<ShardSet>,
    files: BTreeMap<(SegmentNo, SegmentId), Vec<FoundFile>>,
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
        let members = set.members();
        let retired = set.retired();
        let mut inventory = Self {
            set,
            files: BTreeMap::new(),
            listed: BTreeSet::new(),
        };
        for (member, health) in members {
            if let Some(disk) = health.readable() {
                inventory.add_files_of(Some(member.slot), disk);
            }
        }
        for disk in retired {
            inventory.add_files_of(None, &disk);
        }
        inventory
    }

    fn add_files_of(&mut self, slot: Option<Slot>, disk: &Arc<Disk>) {
        let listing = disk.ask(|backend| backend.list()).wait();
        let Some(names) = listing.ok_because("a shard that cannot be listed counts as away") else {
            return;
        };
        if let Some(slot) = slot {
            self.listed.insert(slot);
        }
        for name in &names {
            if let Some(number) = self.set.plausible_number(name)
                && let Some(id) = Segment::id_in(name)
            {
                let file = FoundFile {
                    slot,
                    disk: disk.clone(),
                };
                self.files.entry((number, id)).or_default().push(file);
            }
        }
    }

    /// A number above that of every file.
    pub fn end(&self) -> SegmentNo {
        self.files
            .last_key_value()
            .map_or(SegmentNo(0), |((number, _), _)| number.next())
    }

    fn has_file(&self, slot: Slot, segment: &Segment) -> bool {
        self.files
            .get(&(segment.number, segment.id))
            .is_some_and(|files| files.iter().any(|file| file.slot == Some(slot)))
    }

    /// The members that a segment names, and that are known not to have its file.
    pub fn lacking(&self, segment: &Segment) -> Vec<Slot> {
        let lacks = |slot: &Slot| self.listed.contains(slot) && !self.has_file(*slot, segment);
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
        others.sort_by_key(|slot| (!self.has_file(*slot, segment), self.listed.contains(slot)));
        // A reader needs no shard for a column that nobody holds, so any slot that is nobody's will do.
        let nobody = (self.set.claim() != Claim::Write).then_some(Slot(u32::MAX));
        let mut others = others.into_iter();
        let mut shards = Vec::new();
        for column in columns {
            let slot = match column {
                Some(slot) => slot,
                None => others.next().or(nobody)?,
            };
            shards.push(slot);
        }
        Some(shards)
    }

    /// The geometry and the column that a file's first header gives, if that header is authentic.
    fn read_first_header(&self, disk: &Arc<Disk>, segment: &Segment) -> Option<(Geometry, usize)> {
        // The other files may say enough without this one.
        let Ok(header) = read_header(disk, segment.file_name().into(), 0) else {
            return None;
        };
        let (data, parity, column) = Signer::claimed_place(&header);
        let geometry = Geometry {
            codec: CodecKind::Rs,
            data,
            parity,
        };
        let as_claimed = Segment {
            geometry,
            ..segment.clone()
        };
        let signer = Signer::new(self.set.keys().clone(), self.set.pool_id(), &as_claimed);
        let is_authentic = signer.outline(0, &header).is_some();
        is_authentic.then_some((geometry, column))
    }

    /// What the first header of each file says. `None` if none is authentic.
    fn read_headers(&self, segment: &Segment) -> Option<Headers> {
        let mut found = None;
        for file in self.files.get(&(segment.number, segment.id))? {
            let Some((geometry, column)) = self.read_first_header(&file.disk, segment) else {
                continue;
            };
            let headers = found.get_or_insert_with(|| Headers {
                geometry,
                columns: vec![None; geometry.width()],
            });
            if let Some(slot) = headers.columns.get_mut(column)
                && slot.is_none()
            {
                *slot = file.slot;
            }
        }
        found
    }

    /// The segment with members in the place of shards that have been retired since it was recorded.
    fn with_members(&self, segment: &Segment) -> Segment {
        let is_member = |slot: &Slot| self.set.head(|head| head.member(*slot).is_some());
        let mut columns: Vec<Option<Slot>> = segment
            .shards
            .iter()
            .map(|slot| Some(*slot).filter(is_member))
            .collect();
        if columns.contains(&None)
            && let Some(headers) = self.read_headers(segment)
        {
            for (column, by_header) in columns.iter_mut().zip(headers.columns) {
                if column.is_none() {
                    *column = by_header.filter(|slot| !segment.shards.contains(slot));
                }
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

    /// Describes a segment that has enough files to be read. It is taken for plain `rs` unless a head names it.
    fn describe(&self, (number, id): (SegmentNo, SegmentId), heads: &[Head]) -> Option<Segment> {
        let blank = Segment {
            number,
            id,
            geometry: heads.first()?.settings.geometry,
            arrangement: Arrangement::Plain,
            shards: Vec::new(),
        };
        let segment = match tips_in(heads, id).next() {
            Some(tip) => self.with_members(&tip.segment),
            None => {
                let Headers { geometry, columns } = self.read_headers(&blank)?;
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
        let scan = Scan::new(self.set, segment, &reader, heads.first()?)
            .ok_because("the search goes on in the segment before")?;
        let mut records = BTreeSet::new();
        let mut written_to = 0;
        // A tip is a way in beyond a stretch that cannot be read.
        let tip_offsets = tips_in(heads, segment.id).map(|tip| tip.record.at);
        for start in iter::once(0).chain(tip_offsets) {
            let trail = scan.forward_from(start);
            if (segment.geometry.codec, segment.arrangement) == (CodecKind::Rs, Arrangement::Plain)
                && let Some((codec, arrangement)) = trail.code
            {
                // Plain `rs` was only a guess.
                let mut corrected = segment.clone();
                corrected.geometry.codec = codec;
                corrected.arrangement = arrangement;
                return self.newest_in(&corrected, heads);
            }
            records.extend(trail.records);
            written_to = written_to.max(trail.end);
        }
        for record in records.into_iter().rev() {
            match scan.readable_commit(record, written_to) {
                Ok(commit) => return Some(commit),
                Err(error) => log::debug!("the search goes on with the commit before: {error}"),
            }
        }
        None
    }

    /// Puts members in the place of retired shards throughout a table.
    fn replace_retired_shards(&self, table: &mut Table) {
        let entries: Vec<Arc<Entry>> = table.entries().cloned().collect();
        for entry in entries {
            let segment = self.with_members(&entry.segment);
            if segment != *entry.segment {
                table.insert(Arc::new(Entry {
                    segment: Arc::new(segment),
                    ..Entry::clone(&entry)
                }));
            }
        }
    }

    /// The newest commit that can be read in the last `limit` segments that have enough files, with members
    /// for all the shards that its table names.
    pub fn newest_readable(&self, limit: usize) -> Option<Commit> {
        let heads = self.set.heads_found();
        let segments = self.files.keys().rev().filter_map(|key| self.describe(*key, &heads));
        for segment in segments.take(limit) {
            if let Some(mut commit) = self.newest_in(&segment, &heads) {
                self.replace_retired_shards(&mut commit.log.table);
                return Some(commit);
            }
        }
        None
    }
}
