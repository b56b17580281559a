//! Lists directories. Offsets stay valid across changes, and a listing ends however fast names are added.
//! A reference is counted for just those entries that reach the kernel with their attributes.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::SeqCst;

use fuser::{FileHandle, INodeNo};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::lookup::time_name;
use super::namespace::{Found, Namespace};
use super::nodes::{File, Node, Route, Shape};
use crate::backend::workers::errand;
use crate::error::{Dismiss, Result};
use crate::flow::Flow;
use crate::fs::items::{DirEntry, EntryNo};
use crate::fs::names::BY_TIME_DIR;
use crate::fs::records::{Family, Identity, VolumeId};
use crate::fs::view::View;

/// Snapshots or clones fetched for one `readdir`.
const BATCH: usize = 512;
/// The offset of the first graft, after `.` and `..`.
const FIRST_GRAFT: u64 = 3;
/// Why a listing goes on past an inode that cannot be read.
const STILL_LISTED: &str = "the name is still listed, and looking it up gives the error";

/// The directories that are open in one mount.
#[derive(Default)]
pub struct Listings(Mutex<Open>);

#[derive(Default)]
struct Open {
    last_handle: u64,
    listings: FxHashMap<u64, Listing>,
    /// Directories, each with a thread that is about to search it for the name of a graft.
    searches: Vec<(INodeNo, u32)>,
}

#[derive(Clone, Copy, Default)]
struct Listing {
    /// The first entry that is too new to list.
    horizon: Option<EntryNo>,
    purpose: Purpose,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Purpose {
    #[default]
    Ordinary,
    /// The kernel is looking for the name of a graft, so the hidden ones are shown.
    Search,
}

/// Whether a reply had room for one more entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    Added,
    NoRoom,
}

/// Whether a listing carries attributes, and so gives the kernel a reference to each entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    Names,
    Attributes,
}

/// One entry of a listing. Its id and its type are always right; the rest only for as long as it says.
pub struct Listed<'a> {
    pub offset: u64,
    pub name: &'a OsStr,
    pub found: Found,
}

/// An entry that no tree holds.
struct MadeUp {
    offset: u64,
    name: Vec<u8>,
    node: Node,
}

impl MadeUp {
    fn new(offset: u64, name: &[u8], node: Node) -> Self {
        let name = name.to_vec();
        Self { offset, name, node }
    }

    /// A snapshot or a clone. Its offset follows from its id.
    fn volume(volume: Identity, name: Vec<u8>, route: Route) -> Self {
        Self {
            offset: EntryNo::FIRST.0 + u64::from(volume.id.0),
            name,
            node: Node::File(File::root_of(volume, route)),
        }
    }
}

impl Listings {
    /// Has the next listing of `dir` by this thread show the grafts that are otherwise hidden.
    pub fn reveal_grafts_once(&self, dir: INodeNo, pid: u32) {
        self.0.lock().searches.push((dir, pid));
    }

    pub fn open(&self, dir: INodeNo, pid: u32) -> FileHandle {
        let open = &mut *self.0.lock();
        let mut listing = Listing::default();
        if let Some(index) = open.searches.iter().position(|search| *search == (dir, pid)) {
            open.searches.swap_remove(index);
            listing.purpose = Purpose::Search;
        }
        open.last_handle += 1;
        open.listings.insert(open.last_handle, listing);
        FileHandle(open.last_handle)
    }

    pub fn close(&self, handle: FileHandle) {
        self.0.lock().listings.remove(&handle.0);
    }

    /// The horizon of a listing that goes on from `offset`, and its purpose.
    fn resume(&self, handle: FileHandle, offset: u64, next_entry: EntryNo) -> (EntryNo, Purpose) {
        let mut open = self.0.lock();
        let listing = open.listings.entry(handle.0).or_default();
        if offset == 0 {
            listing.horizon = None;
        }
        let horizon = *listing.horizon.get_or_insert(next_entry);
        (horizon, listing.purpose)
    }
}

impl Namespace {
    /// Shows `add` the entries after `offset` until it has no room.
    pub fn list(
        &self,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        detail: Detail,
        mut add: impl FnMut(Listed) -> Fit,
    ) -> Result<()> {
        let epoch = self.epoch.load(SeqCst);
        let mut has_added = false;
        let mut counted = Vec::new();
        let outcome = self.list_entries(id, handle, offset, detail, &mut |mut listed| {
            // The kernel takes a reference to every entry but `.` and `..`.
            let counts = detail == Detail::Attributes && listed.offset >= FIRST_GRAFT;
            let id = listed.found.attr.ino;
            if counts {
                listed.found = self.hand_out(listed.found, epoch);
            }
            let fit = add(listed);
            if fit == Fit::Added {
                has_added = true;
                if counts {
                    counted.push(id);
                }
            } else if counts {
                self.forget(id, 1);
            }
            fit
        });
        if let Err(called_off) = errand::bind() {
            for id in counted {
                self.forget(id, 1);
            }
            return Err(called_off);
        }
        if has_added && detail == Detail::Attributes {
            outcome
                .ignore_because("entries that have been counted must be sent, and the next call meets the error again");
            return Ok(());
        }
        outcome
    }

    fn list_entries(
        &self,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        detail: Detail,
        add: &mut dyn FnMut(Listed) -> Fit,
    ) -> Result<()> {
        let node = self.node(id)?;
        let (horizon, purpose) = self.listings.resume(handle, offset, self.fs().counters().entry);
        for entry in self.made_up_entries(node, offset, purpose)? {
            let listed = Listed {
                offset: entry.offset,
                name: OsStr::from_bytes(&entry.name),
                found: self.describe_made_up(&entry, detail),
            };
            if add(listed) == Fit::NoRoom {
                return Ok(());
            }
        }
        let Node::File(dir) = node else { return Ok(()) };
        self.list_stored(dir, EntryNo(offset.saturating_add(1))..horizon, detail, add)
    }

    fn list_stored(
        &self,
        dir: File,
        numbers: Range<EntryNo>,
        detail: Detail,
        add: &mut dyn FnMut(Listed) -> Fit,
    ) -> Result<()> {
        let view = self.fs().view(dir.volume.id)?;
        view.entries(dir.inode, numbers, |number, entry| {
            let listed = Listed {
                offset: number.0,
                name: OsStr::from_bytes(&entry.name),
                found: self.describe_stored(&view, dir, &entry, detail),
            };
            Ok(Flow::go_on_if(add(listed) == Fit::Added))
        })
    }

    fn describe_stored(&self, view: &View, dir: File, entry: &DirEntry, detail: Detail) -> Found {
        let file = dir.beside(entry.inode);
        if detail == Detail::Attributes
            && let Some(inode) = view.inode(entry.inode).ok_because(STILL_LISTED)
        {
            return self.describe(file, &inode);
        }
        let mode = u32::from(entry.file_type) << 12;
        self.describe_unread(Node::File(file), mode)
    }

    fn describe_made_up(&self, entry: &MadeUp, detail: Detail) -> Found {
        if detail == Detail::Attributes
            && entry.offset >= FIRST_GRAFT
            && let Some(found) = self.find(entry.node).ok_because(STILL_LISTED)
        {
            return found.uncached();
        }
        self.describe_unread(entry.node, libc::S_IFDIR)
    }

    /// A node whose inode has not been read. Its generation is unknown, and a wrong one would make the kernel drop
    /// the file even if it is open. Given an impossible size, the kernel lists the name and forgets the rest.
    fn describe_unread(&self, node: Node, mode: u32) -> Found {
        let mut found = Found::bare(self.scope.id(node, Shape::of_mode(mode)), mode);
        found.attr.size = u64::MAX;
        found
    }

    /// Those after `offset`: `.` and `..`, the grafts that are shown, and the next of a graft's volumes.
    fn made_up_entries(&self, node: Node, offset: u64, purpose: Purpose) -> Result<Vec<MadeUp>> {
        let mut entries = Vec::new();
        if offset < FIRST_GRAFT {
            let parent = self.parent(node)?.unwrap_or(node);
            entries.push(MadeUp::new(1, b".", node));
            entries.push(MadeUp::new(2, b"..", parent));
        }
        for (at, (name, graft)) in (FIRST_GRAFT..).zip(self.shown_grafts(node, purpose)) {
            entries.push(MadeUp::new(at, name, graft));
        }
        entries.extend(self.volumes_in(node, offset));
        entries.retain(|entry| entry.offset > offset);
        Ok(entries)
    }

    fn shown_grafts(&self, node: Node, purpose: Purpose) -> Vec<(&'static [u8], Node)> {
        let is_search = purpose == Purpose::Search;
        match node {
            Node::File(dir) if self.offer.show_snapshots || is_search => self.grafts(dir),
            Node::Snapshots(owner) if is_search => vec![(BY_TIME_DIR, Node::ByTime(owner))],
            _ => Vec::new(),
        }
    }

    /// The next of the snapshots or clones that a graft lists.
    fn volumes_in(&self, graft: Node, offset: u64) -> Vec<MadeUp> {
        let next_id = offset.saturating_add(1).saturating_sub(EntryNo::FIRST.0);
        let first = VolumeId(next_id.min(u32::MAX.into()) as u32);
        match graft {
            Node::File(_) => Vec::new(),
            Node::Clones => self.volumes_by_name(None, first),
            Node::Snapshots(owner) => self.volumes_by_name(Some(owner.family), first),
            Node::ByTime(owner) => self.snapshots_by_time(owner, first),
        }
    }

    /// A family's snapshots, or with no family the clones.
    fn volumes_by_name(&self, family: Option<Family>, first: VolumeId) -> Vec<MadeUp> {
        let records = self.fs().listed(family, first, BATCH);
        records
            .into_iter()
            .map(|record| MadeUp::volume(record.identity(), record.name, Route::ByName))
            .collect()
    }

    fn snapshots_by_time(&self, owner: Identity, first: VolumeId) -> Vec<MadeUp> {
        let mut dated = self.dated(owner);
        dated.retain(|(_, id)| *id >= first);
        dated.sort_by_key(|(_, id)| *id);
        let mut entries = Vec::new();
        for (second, id) in dated {
            if let Some(volume) = self
                .fs()
                .identify(id)
                .ok_because("the snapshot has been deleted meanwhile")
            {
                entries.push(MadeUp::volume(volume, time_name(second), Route::ByTime));
            }
            if entries.len() == BATCH {
                break;
            }
        }
        entries
    }
}
