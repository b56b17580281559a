//! Lists directories. Offsets stay valid across changes, and a listing ends however fast names are added.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::SeqCst;

use fuser::{FileHandle, INodeNo};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::lookup::time_name;
use super::namespace::{Found, Namespace};
use super::nodes::{File, Node, Route, Shape};
use crate::backend::workers::errand;
use crate::error::Result;
use crate::fs::catalog::{Family, Identity, VolumeId};
use crate::fs::items::EntryNo;
use crate::fs::names::BY_TIME_DIR;

/// Snapshots or clones fetched for one `readdir`.
const BATCH: usize = 512;
/// The offset of the first graft, after `.` and `..`.
const FIRST_GRAFT: u64 = 3;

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
    is_search: bool,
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

/// An entry that no tree holds: its offset, its name and its node.
type MadeUp = (u64, Vec<u8>, Node);

impl Listings {
    /// Has the next listing of `dir` by this thread show the grafts that are otherwise hidden.
    pub fn reveal_grafts_once(&self, dir: INodeNo, pid: u32) {
        self.0.lock().searches.push((dir, pid));
    }

    pub fn open(&self, dir: INodeNo, pid: u32) -> FileHandle {
        let open = &mut *self.0.lock();
        let search = open.searches.iter().position(|search| *search == (dir, pid));
        if let Some(index) = search {
            open.searches.swap_remove(index);
        }
        open.last_handle += 1;
        open.listings.insert(
            open.last_handle,
            Listing {
                horizon: None,
                is_search: search.is_some(),
            },
        );
        FileHandle(open.last_handle)
    }

    pub fn close(&self, handle: FileHandle) {
        self.0.lock().listings.remove(&handle.0);
    }

    /// The horizon of a listing that goes on from `offset`, and whether it is a search.
    fn resume(&self, handle: FileHandle, offset: u64, next_entry: EntryNo) -> (EntryNo, bool) {
        let mut open = self.0.lock();
        let listing = open.listings.entry(handle.0).or_default();
        if offset == 0 {
            listing.horizon = None;
        }
        (*listing.horizon.get_or_insert(next_entry), listing.is_search)
    }
}

impl Namespace {
    /// Shows `add` the entries after `offset` until it returns false.
    pub fn list(
        &self,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        detail: Detail,
        mut add: impl FnMut(Listed) -> bool,
    ) -> Result<()> {
        let epoch = self.epoch.load(SeqCst);
        let (mut sent, mut counted) = (0, Vec::new());
        let outcome = self.list_entries(id, handle, offset, detail, &mut |mut listed| {
            // The kernel takes a reference to every entry but `.` and `..`.
            let counts = detail == Detail::Attributes && listed.offset >= FIRST_GRAFT;
            let id = listed.found.attr.ino;
            if counts {
                listed.found = self.hand_out(listed.found, epoch);
            }
            let fits = add(listed);
            match (counts, fits) {
                (true, true) => counted.push(id),
                (true, false) => self.forget(id, 1),
                (false, _) => {}
            }
            sent += usize::from(fits);
            fits
        });
        if let Err(called_off) = errand::bind() {
            for id in counted {
                self.forget(id, 1);
            }
            return Err(called_off);
        }
        // Entries that have been counted must be sent; the next call meets the error again.
        if sent > 0 && detail == Detail::Attributes {
            Ok(())
        } else {
            outcome
        }
    }

    fn list_entries(
        &self,
        id: INodeNo,
        handle: FileHandle,
        offset: u64,
        detail: Detail,
        add: &mut dyn FnMut(Listed) -> bool,
    ) -> Result<()> {
        let node = self.node(id)?;
        let (horizon, is_search) = self.listings.resume(handle, offset, self.fs().counters().entry);
        let mut made_up = Vec::new();
        if offset < FIRST_GRAFT {
            made_up.extend([
                (1, b".".to_vec(), node),
                (2, b"..".to_vec(), self.parent(node)?.unwrap_or(node)),
            ]);
        }
        made_up.extend(self.hidden_entries(node, is_search));
        made_up.extend(self.volumes_in(node, offset));
        for (at, name, node) in made_up.into_iter().filter(|(at, ..)| *at > offset) {
            let bare = self.describe_unread(node, libc::S_IFDIR);
            let is_wanted = detail == Detail::Attributes && at >= FIRST_GRAFT;
            let found = if is_wanted {
                self.find(node).map_or(bare, Found::uncached)
            } else {
                bare
            };
            if !add(Listed {
                offset: at,
                name: OsStr::from_bytes(&name),
                found,
            }) {
                return Ok(());
            }
        }
        let Node::File(dir) = node else { return Ok(()) };
        let view = self.fs().view(dir.volume.id)?;
        view.entries(
            dir.inode,
            EntryNo(offset.saturating_add(1))..horizon,
            |number, entry| {
                let (file, mode) = (dir.beside(entry.inode), u32::from(entry.file_type) << 12);
                // An inode that cannot be read is still listed; looking it up then gives the error.
                let inode = if detail == Detail::Attributes {
                    view.inode(entry.inode).ok()
                } else {
                    None
                };
                let found = match inode {
                    Some(inode) => self.describe(file, &inode),
                    None => self.describe_unread(Node::File(file), mode),
                };
                Ok(add(Listed {
                    offset: number.0,
                    name: OsStr::from_bytes(&entry.name),
                    found,
                }))
            },
        )
    }

    /// A node whose inode has not been read. Its generation is unknown, and a wrong one would make the kernel drop
    /// the file even if it is open. Given an impossible size, the kernel lists the name and forgets the rest.
    fn describe_unread(&self, node: Node, mode: u32) -> Found {
        let mut found = Found::bare(self.scope.id(node, Shape::of_mode(mode)), mode);
        found.attr.size = u64::MAX;
        found
    }

    fn hidden_entries(&self, node: Node, is_search: bool) -> Vec<MadeUp> {
        let grafts = match node {
            Node::File(dir) if self.offer.show_snapshots || is_search => self.grafts(dir),
            Node::Snapshots(owner) if is_search => vec![(BY_TIME_DIR, Node::ByTime(owner))],
            _ => Vec::new(),
        };
        grafts
            .into_iter()
            .zip(FIRST_GRAFT..)
            .map(|((name, graft), at)| (at, name.to_vec(), graft))
            .collect()
    }

    /// The next of the snapshots or clones that a graft lists. A volume's offset follows from its id.
    fn volumes_in(&self, graft: Node, offset: u64) -> Vec<MadeUp> {
        let first = VolumeId(
            offset
                .saturating_add(1)
                .saturating_sub(EntryNo::FIRST.0)
                .min(u32::MAX.into()) as u32,
        );
        let entry = |volume: Identity, name, route| {
            (
                EntryNo::FIRST.0 + u64::from(volume.id.0),
                name,
                Node::File(File::root_of(volume, route)),
            )
        };
        let named = |family: Option<Family>| {
            let records = self.fs().listed(family, first, BATCH).into_iter();
            records
                .map(|record| entry(record.identity(), record.name, Route::ByName))
                .collect()
        };
        match graft {
            Node::File(_) => Vec::new(),
            Node::Clones => named(None),
            Node::Snapshots(owner) => named(Some(owner.family)),
            Node::ByTime(owner) => {
                let mut dated = self.dated(owner);
                dated.retain(|(_, id)| *id >= first);
                dated.sort_by_key(|(_, id)| *id);
                // One that has been deleted meanwhile is left out.
                let described =
                    |(second, id)| Some(entry(self.fs().identify(id).ok()?, time_name(second), Route::ByTime));
                dated.into_iter().filter_map(described).take(BATCH).collect()
            }
        }
    }
}
