//! Finds what a path stands for in a family's snapshots, and where those files would still be afterwards. It changes
//! nothing. A file that the path names anywhere goes under every name. Of a directory, only what is below it goes:
//! a file that was moved out or linked elsewhere may be one that its owner wants.

use std::collections::{BTreeMap, HashSet};

use super::cut::Cut;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::items::{Inode, InodeNo, Timestamp};
use crate::fs::records::{Family, VolumeId, VolumeRecord};
use crate::fs::view::View;
use crate::shards::label::Feature;
use crate::tree::scales::Check;

/// The most places that are listed of those where something is left.
const LEFT_LIMIT: usize = 100;

/// Files by number, each with the mode and the birth that tell it from a stranger with that number.
#[derive(Default)]
pub(super) struct Files(BTreeMap<InodeNo, (u32, Option<Timestamp>)>);

pub(super) struct Survey {
    /// Oldest first, and none is empty.
    pub cuts: Vec<Cut>,
    pub victims: Files,
    /// The volumes from this one on were made too late to be looked at.
    pub unseen: VolumeId,
}

/// A place that keeps one of the files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Left {
    pub volume: VolumeRecord,
    /// From that volume's root. `None` if the file has been deleted there, and was still open.
    pub path: Option<Vec<u8>>,
}

/// The first of the places that keep something, and how many there are.
#[derive(Default)]
pub struct Leftovers {
    pub places: Vec<Left>,
    pub count: u64,
}

fn find_path(view: &View, path: &[u8]) -> Result<Option<InodeNo>> {
    match view.resolve(path) {
        Ok(InodeNo::ROOT) => Err(Error::Invalid(
            "the root cannot be purged; delete the snapshots instead".into(),
        )),
        Ok(number) => Ok(Some(number)),
        Err(Error::NotFound) => Ok(None),
        Err(error) => Err(error),
    }
}

impl Files {
    pub fn insert(&mut self, number: InodeNo, inode: &Inode) {
        self.0.insert(number, (inode.mode, inode.born));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn oldest(&self) -> Option<InodeNo> {
        self.0.keys().next().copied()
    }

    /// The inode with this number in a volume, if it is one of these files.
    pub fn find_in(&self, view: &View, number: InodeNo) -> Result<Option<Inode>> {
        let Some(&(mode, born)) = self.0.get(&number) else {
            return Ok(None);
        };
        let wanted = Inode {
            mode,
            born,
            ..Inode::default()
        };
        Ok(view.find_inode(number)?.filter(|inode| inode.is_same_file(&wanted)))
    }
}

impl Leftovers {
    fn add(&mut self, volume: &VolumeRecord, path: impl FnOnce() -> Result<Option<Vec<u8>>>) -> Result<()> {
        self.count += 1;
        if self.places.len() < LEFT_LIMIT {
            self.places.push(Left {
                volume: volume.clone(),
                path: path()?,
            });
        }
        Ok(())
    }

    /// Notes the names of a victim that are not in a directory which is a victim too. Returns whether there was any.
    fn add_names(&mut self, volume: &VolumeRecord, view: &View, number: InodeNo, victims: &Files) -> Result<bool> {
        let before = self.count;
        let links = view.links(number)?;
        if links.is_empty() {
            self.add(volume, || Ok(None))?;
        }
        for (dir, entry) in links {
            if victims.find_in(view, dir)?.is_none() {
                self.add(volume, || view.path_of((dir, entry)).map(Some))?;
            }
        }
        Ok(self.count > before)
    }
}

impl Fs {
    /// Shows `visit` each of the volumes that still exists, with a record and a view of one moment.
    fn visit_volumes(&self, ids: &[VolumeId], mut visit: impl FnMut(VolumeRecord, &View) -> Result<()>) -> Result<()> {
        for id in ids {
            let found = {
                let state = self.state.lock();
                self.view_in(&state, *id)
                    .and_then(|view| Ok((state.catalog.volume(*id)?.record.clone(), view)))
            };
            match found {
                Ok((record, view)) => visit(record, &view)?,
                Err(Error::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Those of a volume's files that are certain to be among the `named`. Any other with such a number is reported as left.
    fn meant_in(&self, view: &View, path: &[u8], named: &[(InodeNo, Inode)]) -> Result<BTreeMap<InodeNo, Inode>> {
        // A number can stand for two files only if one has come from another pool, and release 1.0 kept no births.
        let numbers_are_unique = !self.set.has_feature(Feature::Receiving);
        let at_path = find_path(view, path)?;
        let mut meant = BTreeMap::new();
        for (number, wanted) in named {
            if let Some(inode) = view
                .find_inode(*number)?
                .filter(|inode| inode.links > 0 && inode.is_same_file(wanted))
            {
                let has_same_birth = inode.born.is_some() && inode.born == wanted.born;
                if numbers_are_unique || has_same_birth || at_path == Some(*number) {
                    meant.insert(*number, inode);
                }
            }
        }
        Ok(meant)
    }

    pub(super) fn survey_for_purge(&self, family: Family, path: &[u8], check: Check) -> Result<Survey> {
        let unseen = self.counters().volume;
        let mut ids: Vec<VolumeId> = self.snapshots(family).iter().map(|record| record.id).collect();
        // The live tree has a say in which files are meant, and no more.
        ids.push(self.live_volume(family)?);
        let mut named = Vec::new();
        self.visit_volumes(&ids, |_, view| {
            if let Some(number) = find_path(view, path)? {
                named.push((number, view.inode(number)?));
            }
            check()
        })?;
        named.dedup_by(|(a, one), (b, other)| a == b && (one.format(), one.born) == (other.format(), other.born));
        let mut victims = Files::default();
        let mut planned = BTreeMap::new();
        self.visit_volumes(&ids, |record, view| {
            let meant = self.meant_in(view, path, &named)?;
            planned.insert(record.id, Cut::plan(record, view, &meant, &mut victims, check)?);
            check()
        })?;
        let mut cuts = Vec::new();
        self.visit_volumes(&ids, |record, view| {
            if let Some(mut cut) = planned.remove(&record.id).filter(|_| !record.is_live()) {
                cut.add_orphans(view, &victims)?;
                cuts.push(cut);
            }
            Ok(())
        })?;
        cuts.retain(|cut| !cut.is_empty());
        Ok(Survey { cuts, victims, unseen })
    }

    /// Where in the pool the victims are once the cuts have been made. A file is listed for each live volume that has
    /// it, and for the oldest such snapshot of each family.
    pub(super) fn find_leftovers(&self, survey: &Survey, check: Check) -> Result<Leftovers> {
        let mut volumes = self.volumes();
        volumes.sort_by_key(|record| !record.is_live());
        let ids: Vec<VolumeId> = volumes.iter().map(|record| record.id).collect();
        let mut leftovers = Leftovers::default();
        let mut listed = HashSet::new();
        self.visit_volumes(&ids, |record, view| {
            let cut = survey.cuts.iter().find(|cut| cut.record.id == record.id);
            for number in survey.victims.0.keys().copied() {
                let place = (record.family.0, record.is_live(), number);
                if !cut.is_some_and(|cut| cut.gone.contains(number))
                    && !listed.contains(&place)
                    && survey.victims.find_in(view, number)?.is_some()
                    && leftovers.add_names(&record, view, number, &survey.victims)?
                {
                    listed.insert(place);
                }
                check()?;
            }
            Ok(())
        })?;
        Ok(leftovers)
    }
}
