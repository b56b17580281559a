//! What replication needs of a pool's snapshots: their identities, and that no schedule prunes those which the next
//! run will start from, or which one is using now.

use std::time::Duration;

use super::catalog::Catalog;
use super::records::{Family, VolumeId, VolumeRecord};
use super::{Cost, Fs};
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::{PeerId, SnapshotId};
use crate::keys::{hash, prefix};
use crate::wire;

/// A snapshot that is the base for more peers forgets the oldest.
const PEER_LIMIT: usize = 256;
/// A receive whose sender has just been killed takes a moment to notice.
const TURN_WAIT: Duration = Duration::from_secs(5);
const TURN_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Transfer {
    /// An end of a transfer, from its start to its finish.
    Any,
    Sending(VolumeId),
    /// Into a clone, or else into the main tree.
    Receiving(Option<Vec<u8>>),
}

/// A transfer counts as under way until this is dropped.
#[must_use]
pub struct UnderWay<'a> {
    fs: &'a Fs,
    transfer: Transfer,
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let mut transfers = self.fs.transfers.lock();
        if let Some(index) = transfers.iter().position(|transfer| *transfer == self.transfer) {
            transfers.remove(index);
        }
    }
}

/// The snapshots of a family whose ties to a peer must change, for just `bases` to be kept for it.
fn to_retie(catalog: &Catalog, family: Family, peer: PeerId, bases: &[VolumeId]) -> Vec<VolumeId> {
    let is_wrong = |record: &&VolumeRecord| record.ties.base_for.contains(&peer) != bases.contains(&record.id);
    let mut ids: Vec<_> = catalog
        .snapshots(family)
        .filter(is_wrong)
        .map(|record| record.id)
        .collect();
    // The new bases come first, so that a failure between leaves too many, and not none.
    ids.sort_by_key(|id| !bases.contains(id));
    ids
}

impl Fs {
    pub fn snapshot_id(&self, snapshot: &VolumeRecord) -> SnapshotId {
        snapshot.snapshot_id(self.set.pool_id())
    }

    /// How other pools know a clone, which need not exist yet, or else the main tree.
    pub fn peer_id(&self, clone: Option<&[u8]>) -> PeerId {
        PeerId(prefix(&hash(&wire::encode(&(self.set.pool_id(), clone)))))
    }

    /// Keeps the schedule from pruning a snapshot for now.
    pub fn begin_sending(&self, snapshot: VolumeId) -> UnderWay<'_> {
        self.begin(Transfer::Sending(snapshot))
    }

    /// Takes the one turn to receive into a clone or the main tree. None of its snapshots is pruned meanwhile.
    pub(super) fn begin_receiving(&self, into: Option<&[u8]>) -> Result<UnderWay<'_>> {
        let transfer = Transfer::Receiving(into.map(<[u8]>::to_vec));
        let began_at = clock::now();
        while clock::since(began_at) < TURN_WAIT {
            {
                let mut transfers = self.transfers.lock();
                if !transfers.contains(&transfer) {
                    transfers.push(transfer.clone());
                    return Ok(UnderWay { fs: self, transfer });
                }
            }
            clock::sleep(TURN_PAUSE);
        }
        Err(Error::Failed(
            "the destination is receiving from another command; wait for that to end".into(),
        ))
    }

    pub fn is_receiving(&self, into: Option<&[u8]>) -> bool {
        self.transfers
            .lock()
            .contains(&Transfer::Receiving(into.map(<[u8]>::to_vec)))
    }

    /// Fails with `Busy` if a snapshot of a clone, or else of the main tree, must not be pruned now.
    pub(super) fn check_not_needed(&self, snapshot: &VolumeRecord, clone: Option<&[u8]>) -> Result<()> {
        snapshot.check_not_held()?;
        let is_being_sent = self.transfers.lock().contains(&Transfer::Sending(snapshot.id));
        if is_being_sent || self.is_receiving(clone) || !snapshot.ties.base_for.is_empty() {
            return Err(Error::Busy("replication needs it".into()));
        }
        Ok(())
    }

    /// Keeps any snapshot from being purged for now. An end of a transfer calls this before it looks at one.
    pub fn begin_transfer(&self) -> UnderWay<'_> {
        self.begin(Transfer::Any)
    }

    fn begin(&self, transfer: Transfer) -> UnderWay<'_> {
        self.transfers.lock().push(transfer.clone());
        UnderWay { fs: self, transfer }
    }

    pub(super) fn check_no_transfer(&self) -> Result<()> {
        if self.transfers.lock().contains(&Transfer::Any) {
            return Err(Error::Busy(
                "snapshots are being sent or received; wait for that to end, or stop it".into(),
            ));
        }
        Ok(())
    }

    /// Makes these the snapshots of a family that are kept for a peer, durably.
    pub fn keep_for(&self, peer: PeerId, family: Family, bases: &[VolumeId]) -> Result<()> {
        if to_retie(&self.state.lock().catalog, family, peer, bases).is_empty() {
            return Ok(());
        }
        self.rearrange(Cost::Alters, |catalog| self.retie_bases(catalog, family, peer, bases))?;
        self.sync_change()
    }

    pub(super) fn retie_bases(
        &self,
        catalog: &mut Catalog,
        family: Family,
        peer: PeerId,
        bases: &[VolumeId],
    ) -> Result<()> {
        for id in to_retie(catalog, family, peer, bases) {
            catalog.retie(&self.nodes, id, |ties| {
                ties.base_for.retain(|other| *other != peer);
                if bases.contains(&id) {
                    ties.base_for.insert(0, peer);
                    ties.base_for.truncate(PEER_LIMIT);
                }
            })?;
        }
        Ok(())
    }
}
