//! Makes an arrived tree a snapshot, and the live tree too, in one commit. The old live tree goes only if it is empty,
//! or a snapshot has its contents.

use super::{Announced, Arriving, OnConflict, Reception, Unchanged, quoted};
use crate::block::address::BlockRef;
use crate::error::{Error, Result};
use crate::fs::Cost;
use crate::fs::catalog::Catalog;
use crate::fs::check::Vetted;
use crate::fs::differences::Difference;
use crate::fs::items::InodeNo;
use crate::fs::records::{Family, Maker, Ties, VolumeId, VolumeRecord};
use crate::fs::shown::{Replacement, Update, Vanished};
use crate::fs::snapshots::dated_name;
use crate::ids::PeerId;
use crate::tree::node::Key;

const SAVED_STEM: &[u8] = b"before-receive";

/// What the destination's live tree holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Contents {
    /// Nothing, and no base says that it should.
    Empty,
    SameAs(VolumeId),
    Changed,
}

/// The contents of a live tree while it had this root.
#[derive(Clone, Copy)]
struct Judged {
    family: Family,
    root: BlockRef,
    contents: Contents,
}

/// The names of the snapshots that hold what was in the way.
#[derive(Default)]
pub struct Published {
    pub set_aside: Vec<Vec<u8>>,
}

/// What the mounts must hear.
enum News {
    Replaced(Replacement),
    Updated(Update),
    Nothing,
}

impl Reception<'_> {
    fn judge(&self, family: Family, source: PeerId, base: Option<&VolumeRecord>) -> Result<Judged> {
        let fs = self.fs;
        fs.write_back_for_snapshot(family)?;
        let live = {
            let mut state = fs.state.lock();
            fs.flush_trees(&mut state)?;
            state.catalog.volume(state.catalog.live(family)?)?.record.clone()
        };
        let judged = |contents| {
            Ok(Judged {
                family,
                root: live.root,
                contents,
            })
        };
        let Some(base) = base else {
            let view = fs.view(live.id)?;
            let is_empty = view.inode(InodeNo::ROOT)?.size == 0 && view.xattr_names(InodeNo::ROOT)?.is_empty();
            return judged(if is_empty { Contents::Empty } else { Contents::Changed });
        };
        let mut candidates = vec![base.clone()];
        candidates.extend(base.ties.gave_way_to.and_then(|id| self.find(id)));
        if self.unchanged == Unchanged::AsBaseOrLastReceived {
            let snapshots = fs.snapshots(family).into_iter();
            candidates.extend(snapshots.filter(|record| record.ties.base_for.contains(&source)));
        }
        for candidate in candidates {
            if candidate.is_twin_of(live.root) || !fs.differences(Some(candidate.id), live.id, Key::MIN).any()? {
                return judged(Contents::SameAs(candidate.id));
            }
        }
        judged(Contents::Changed)
    }

    fn check_may_replace(&self, contents: Contents, base: Option<&VolumeRecord>) -> Result<()> {
        if contents != Contents::Changed || self.on_conflict == OnConflict::SetAside {
            return Ok(());
        }
        let why = match base {
            Some(base) => format!("the destination has changed since the snapshot {}", quoted(&base.name)),
            None => "the destination is not empty, and what is sent builds on none of its snapshots".into(),
        };
        Err(Error::Failed(format!(
            "{why}. Give --force to save its present state as a snapshot and go on, or --into CLONE to leave it alone"
        )))
    }

    /// The snapshot that must give up its name, if there is one. An automatic one always may.
    fn namesake(&self, catalog: &Catalog, family: Family, name: &[u8]) -> Result<Option<VolumeRecord>> {
        let Some(namesake) = catalog.named(Some(family), name) else {
            return Ok(None);
        };
        if namesake.snapshot == Some(Maker::Person) && self.on_conflict == OnConflict::Refuse {
            return Err(Error::Failed(format!(
                "the destination has another snapshot named {}. Give --force to keep that one with its time added to \
                 its name, or delete it",
                quoted(name)
            )));
        }
        Ok(Some(namesake.clone()))
    }

    pub(super) fn check_no_conflict(&self, announced: &Announced, base: Option<&VolumeRecord>) -> Result<()> {
        let Some(family) = self.family() else { return Ok(()) };
        self.check_may_replace(self.judge(family, announced.source, base)?.contents, base)?;
        self.namesake(&self.fs.state.lock().catalog, family, &announced.name)?;
        Ok(())
    }

    fn tell(&self, news: News) {
        match (self.fs.mounts(), news) {
            (Some(mounts), News::Replaced(replacement)) => mounts.follow_replacement(replacement),
            (Some(mounts), News::Updated(update)) => mounts.follow_update(update),
            (None, _) | (_, News::Nothing) => {}
        }
    }

    /// With nothing new to receive, sees to it that the live tree is as `base`, or as what was last received.
    pub fn return_to(&self, source: PeerId, base: &VolumeRecord) -> Result<Published> {
        let fs = self.fs;
        let contents = self.judge(base.family, source, Some(base))?.contents;
        self.check_may_replace(contents, Some(base))?;
        if let Contents::SameAs(same) = contents {
            fs.keep_for(source, base.family, &[base.id, same])?;
            return Ok(Published::default());
        }
        let target = base
            .ties
            .gave_way_to
            .and_then(|id| self.find(id))
            .map_or(base.id, |target| target.id);
        let done = fs.roll_back(target, |done| self.tell(News::Replaced(done.replacement())))?;
        fs.keep_for(source, base.family, &[base.id, target])?;
        Ok(Published {
            set_aside: vec![done.saved.name],
        })
    }

    /// The names that the live tree has and its twin has lost to a purge. The mounts cannot learn those from the twin.
    fn names_beyond_twin(&self, judged: Judged) -> Result<Vec<(InodeNo, Vec<u8>)>> {
        let mut names = Vec::new();
        if let Contents::SameAs(twin) = judged.contents
            && self.fs.volume(twin)?.ties.purged.is_some()
        {
            let mut differences = self
                .fs
                .differences(Some(twin), self.fs.live_volume(judged.family)?, Key::MIN);
            while let Some(files) = differences.next_files()? {
                for dir in files.into_iter().filter(|file| file.old.is_some()) {
                    for (difference, _) in dir.differences {
                        if let Difference::Entry { new: Some(entry), .. } = difference {
                            names.push((dir.number, entry.name));
                        }
                    }
                }
            }
        }
        Ok(names)
    }

    /// Makes the snapshot appear, durably.
    pub fn publish(&self, arriving: Arriving, vetted: &Vetted) -> Result<Published> {
        let fs = self.fs;
        let base = arriving.base.map(|base| fs.volume(base)).transpose()?;
        let judge = |family| self.judge(family, arriving.announced.source, base.as_ref());
        let judged = self.family().map(judge).transpose()?;
        arriving.check_within(self.quota_bytes()?)?;
        let unlisted = judged.map_or(Ok(Vec::new()), |judged| self.names_beyond_twin(judged))?;
        let mut published = Published::default();
        let news = fs.rearrange(Cost::Adds(0), |catalog| {
            let arrived = catalog.volume(arriving.volume)?.record.clone();
            // All that can refuse it comes first, and so does reading the way to each record that will change.
            catalog.touch(&fs.nodes, arrived.id)?;
            let present = self.look_again(catalog, judged)?;

            if let Some(Judged { family, contents, .. }) = present {
                self.check_may_replace(contents, base.as_ref())?;
                let namesake = self.namesake(catalog, family, &arrived.name)?;
                self.read_ways(catalog, family, &arrived, namesake.as_ref())?;
            }
            catalog.check_ids_left(3)?;
            let mut landing = Landing {
                reception: self,
                catalog,
                arriving: &arriving,
                vetted,
                published: &mut published,
            };
            fs.break_off_on_error(landing.land(arrived, present))
        })?;
        fs.set.work_bell().ring();
        self.tell(news);
        if let Some(Judged { family, .. }) = judged
            && let Some(mounts) = fs.mounts().filter(|_| !unlisted.is_empty())
        {
            let inodes = unlisted.iter().map(|(dir, _)| *dir).collect();
            mounts.follow_vanished(&[Vanished {
                volume: fs.live_volume(family)?,
                names: unlisted,
                inodes,
            }]);
        }
        fs.sync_change()?;
        Ok(published)
    }

    /// The judgement as it stands now that no change can come between. `None` if the clone is yet to be made.
    fn look_again(&self, catalog: &Catalog, judged: Option<Judged>) -> Result<Option<Judged>> {
        let Some(family) = self.family_in(catalog) else {
            return Ok(None);
        };
        let root = catalog.volume(catalog.live(family)?)?.record.root;
        let contents = match judged.filter(|judged| judged.family == family) {
            // A defragmentation gives both the same new root.
            Some(
                judged @ Judged {
                    contents: Contents::SameAs(id),
                    ..
                },
            ) => match catalog.volume(id) {
                Ok(twin) if root == judged.root || root == twin.record.root => judged.contents,
                // It has been deleted, or the live tree has changed.
                Ok(_) | Err(_) => Contents::Changed,
            },
            Some(judged) if root == judged.root => judged.contents,
            Some(_) | None => Contents::Changed,
        };
        Ok(Some(Judged { family, root, contents }))
    }

    fn read_ways(
        &self,
        catalog: &mut Catalog,
        family: Family,
        arrived: &VolumeRecord,
        namesake: Option<&VolumeRecord>,
    ) -> Result<()> {
        let is_tied = |record: &&VolumeRecord| {
            !record.ties.base_for.is_empty() || Some(self.fs.snapshot_id(record)) == arrived.ties.gave_way_to
        };
        let tied = catalog.snapshots(family).filter(is_tied);
        let mut ids: Vec<VolumeId> = tied.chain(namesake).map(|record| record.id).collect();
        ids.push(catalog.live(family)?);
        ids.extend(catalog.records().last().map(|newest| newest.id));
        for id in ids {
            catalog.touch(&self.fs.nodes, id)?;
        }
        Ok(())
    }
}

/// The changes to the catalog that publish a snapshot. None may be committed without the others.
struct Landing<'a> {
    reception: &'a Reception<'a>,
    catalog: &'a mut Catalog,
    arriving: &'a Arriving<'a>,
    vetted: &'a Vetted,
    published: &'a mut Published,
}

impl Landing<'_> {
    fn land(&mut self, arrived: VolumeRecord, present: Option<Judged>) -> Result<News> {
        let fs = self.reception.fs;
        let counters = &mut self.catalog.counters;
        counters.inode = counters.inode.max(self.vetted.next_inode);
        counters.entry = counters.entry.max(self.vetted.next_entry);

        let news = match present {
            Some(present) => self.land_on(present, &arrived)?,
            None => {
                let id = self.catalog.next_id()?;
                let name = self.reception.into.as_deref().unwrap_or_default();
                self.catalog.add(&fs.nodes, arrived.as_live(id, Family(id.0), name))?;
                self.add_snapshot(Family(id.0), &arrived)?;
                News::Nothing
            }
        };
        self.catalog.remove(&fs.nodes, arrived.id)?;
        // Until the flush, a live volume's record names its old root.
        self.catalog.flush(&fs.nodes)?;
        Ok(news)
    }

    fn add_snapshot(&mut self, family: Family, arrived: &VolumeRecord) -> Result<VolumeRecord> {
        let fs = self.reception.fs;
        if let Some(namesake) = self.catalog.named(Some(family), &arrived.name).cloned() {
            let name = dated_name(self.catalog, family, &namesake.name, namesake.created);
            self.catalog.rename(&fs.nodes, namesake.id, name.clone())?;
            self.published.set_aside.retain(|saved| *saved != namesake.name);
            self.published.set_aside.push(name);
        }
        let snapshot = VolumeRecord {
            id: self.catalog.next_id()?,
            family,
            ties: Ties {
                arrival: None,
                ..arrived.ties.clone()
            },
            ..arrived.clone()
        };
        self.catalog.add(&fs.nodes, snapshot.clone())?;
        fs.retie_bases(self.catalog, family, self.arriving.announced.source, &[snapshot.id])?;
        Ok(snapshot)
    }

    fn land_on(&mut self, present: Judged, arrived: &VolumeRecord) -> Result<News> {
        let fs = self.reception.fs;
        let before = match present.contents {
            Contents::Empty => None,
            Contents::SameAs(snapshot) => Some(snapshot),
            Contents::Changed => {
                let saved = fs.save_live_volume(self.catalog, present.family, SAVED_STEM, None)?;
                self.published.set_aside.push(saved.name);
                Some(saved.id)
            }
        };
        // What a rollback has undone is kept, but must not come back to life.
        let is_target = |record: &&VolumeRecord| Some(fs.snapshot_id(record)) == arrived.ties.gave_way_to;
        let target = self.catalog.snapshots(present.family).find(is_target).cloned();
        let snapshot = self.add_snapshot(present.family, arrived)?;
        if let Some(target) = target {
            fs.retie_bases(
                self.catalog,
                present.family,
                self.arriving.announced.source,
                &[snapshot.id, target.id],
            )?;
            if target.root == present.root {
                return Ok(News::Nothing);
            }
            let (old, new) = fs.replace_live_volume(self.catalog, &target)?;
            return Ok(News::Replaced(Replacement { old, new, before }));
        }
        // Open files stay valid if the live tree is the very base, and each number still means the same file.
        if let Some(base) = self.arriving.base
            && self.vetted.keeps_files
            && self
                .catalog
                .volume(base)
                .is_ok_and(|base| base.record.root == present.root)
        {
            let live = self.catalog.live(present.family)?;
            self.catalog.give_tree(&fs.nodes, live, &snapshot)?;
            let volume = self.catalog.identify(live)?;
            return Ok(News::Updated(Update {
                volume,
                before: base,
                after: snapshot.id,
            }));
        }
        let (old, new) = fs.replace_live_volume(self.catalog, &snapshot)?;
        Ok(News::Replaced(Replacement { old, new, before }))
    }
}
