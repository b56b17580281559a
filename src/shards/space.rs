//! Reads the shards' free space, works out each one's room and the floors from it, and tends the reserve files.
//! A shard that is away or stale counts with what it will have left once it has caught up.

use std::collections::BTreeMap;

use super::annex::Size;
use super::head::{Member, Role};
use super::room::{Floors, Holdings, Room, Share, Vacancies, column_for};
use super::set::ShardSet;
use super::state::State;
use crate::backend::Space;
use crate::coding::codec::Geometry;
use crate::error::Dismiss;
use crate::guard::unlock;
use crate::ids::Slot;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// What a store without a known limit is taken to have free.
const UNLIMITED: Space = Space {
    total_bytes: 1 << 50,
    free_bytes: 1 << 50,
    reserved_bytes: 0,
    privileged_bytes: 0,
    device: None,
};

fn smallest_total_bytes(shares: &[Share]) -> u64 {
    shares.iter().map(|share| share.total_bytes).min().unwrap_or(0)
}

/// The longest that a segment's files are meant to get.
fn file_limit(shares: &[Share]) -> u64 {
    (smallest_total_bytes(shares) / 128).clamp(MIB / 4, 256 * MIB)
}

impl State {
    pub(super) fn held_by(&self, slot: Slot) -> u64 {
        self.holdings.file_bytes.get(&slot).copied().unwrap_or(0)
    }

    fn space_in_service(&self, slot: Slot) -> Option<Space> {
        self.health
            .get(&slot)
            .filter(|health| health.writable().is_some())
            .map(|health| health.space.unwrap_or(UNLIMITED))
    }

    /// A shard's part of its device, which other active shards may draw on too. `None` while it is out of service.
    fn part_of_device(&self, slot: Slot) -> Option<Space> {
        let own = self.space_in_service(slot)?;
        let others = self
            .head
            .active_members()
            .filter(|member| member.slot != slot)
            .filter_map(|member| self.space_in_service(member.slot));
        let mut count = 1;
        let mut least = own.free_bytes;
        for other in others {
            if other.device.is_some() && other.device == own.device {
                count += 1;
                least = least.min(other.free_bytes);
            }
        }
        Some(Space {
            total_bytes: own.total_bytes / count,
            free_bytes: least / count,
            privileged_bytes: own.privileged_bytes / count,
            ..own
        })
    }

    /// What an active shard has yet to be given from those that are leaving.
    fn incoming_bytes(&self, slot: Slot) -> u64 {
        let active = self.head.active_members().count().max(1) as u64;
        let part = |member: &Member| match member.role {
            Role::Leaving {
                successor: Some(successor),
            } if successor == slot => self.held_by(member.slot),
            Role::Leaving { successor: None } => self.held_by(member.slot) / active,
            _ => 0,
        };
        self.head.members.iter().map(part).sum()
    }

    fn share_of(&self, member: &Member) -> Share {
        let part = self.part_of_device(member.slot);
        let size = self.head.annex.size_of(member.slot);
        let room_bytes = part.map(|part| part.room_bytes());
        let incoming_bytes = self.incoming_bytes(member.slot);
        let is_owed_data = member.behind.is_some() || incoming_bytes > 0;
        let left_bytes = if is_owed_data && let Some(size) = size {
            // It may already have some of what it is owed, so its size says more than its free space does.
            let due_bytes = self.held_by(member.slot) + incoming_bytes;
            size.usable_bytes
                .saturating_sub(due_bytes)
                .min(room_bytes.unwrap_or(u64::MAX))
        } else {
            room_bytes
                .unwrap_or(UNLIMITED.free_bytes)
                .saturating_sub(incoming_bytes)
        };
        let total_bytes = part.map(|part| part.total_bytes).or(size.map(|size| size.total_bytes));
        Share {
            slot: member.slot,
            now_bytes: part.map(|part| part.utmost_bytes()),
            left_bytes,
            total_bytes: total_bytes.unwrap_or(UNLIMITED.total_bytes),
        }
    }

    fn all_shares(&self) -> Vec<Share> {
        self.head.active_members().map(|member| self.share_of(member)).collect()
    }

    /// The size that the next head records for a member.
    fn size_to_record(&self, member: &Member) -> Option<Size> {
        let known = self.head.annex.size_of(member.slot);
        // A stale shard does not hold all that it is counted with, so its free space would make it look larger.
        if member.behind.is_some() {
            return known;
        }
        let Some(part) = self.part_of_device(member.slot) else {
            return known;
        };
        let seen = Size {
            usable_bytes: part.room_bytes() + self.held_by(member.slot),
            total_bytes: part.total_bytes,
        };
        // A column that is moving takes room on a shard before it is counted as that shard's.
        let has_shrunk = known.is_some_and(|known| seen.usable_bytes < known.usable_bytes);
        if has_shrunk && self.head.members.iter().any(Member::is_leaving) {
            return known;
        }
        Some(seen)
    }

    /// What each shard holds on to in a file, so that nothing else can take it.
    fn set_aside_bytes(&self, live_bytes: u64, file_limit: u64) -> u64 {
        let per_shard = live_bytes / self.head.settings.geometry.k() as u64;
        (per_shard / 64)
            .next_multiple_of(MIB / 4)
            .clamp(MIB / 4, 2 * file_limit)
    }

    pub fn room(&self) -> Room {
        self.room_at(self.head.settings.geometry)
    }

    fn room_at(&self, geometry: Geometry) -> Room {
        let mut shares = self.all_shares();
        let file_limit = file_limit(&shares);
        let floors = self.floors(geometry, &shares, file_limit);
        if shares.iter().filter(|share| share.is_in_service()).count() >= geometry.width() {
            shares.retain(Share::is_in_service);
        }
        Room {
            geometry,
            shares,
            floors,
            file_limit,
        }
    }

    fn floors(&self, geometry: Geometry, shares: &[Share], file_limit: u64) -> Floors {
        // Waste that is too thinly spread to be worth a copy grows with the number of segments.
        let thin_waste = MIB + smallest_total_bytes(shares) / (16 * KIB);
        let commit = 32 * KIB + column_for(geometry, self.holdings.table_bytes);
        let compaction = column_for(geometry, self.holdings.longest_segment_bytes).max(file_limit) + 4 * commit;
        let low = compaction + (file_limit + thin_waste) / 2;
        let data = compaction + file_limit + thin_waste + self.set_aside_bytes(self.holdings.live_bytes, file_limit);
        Floors {
            commit,
            compaction,
            low,
            data,
        }
    }
}

impl ShardSet {
    /// Asks every working shard for its free space. This also notices a shard that has gone.
    pub fn refresh_space(&self) {
        let mut tickets = Vec::new();
        for (member, health) in self.members() {
            if let Some(disk) = health.writable() {
                tickets.push((member.slot, disk.ask(|backend| backend.space())));
            }
        }
        for (slot, ticket) in tickets {
            match ticket.wait() {
                Ok(space) => {
                    if let Some(health) = self.state.lock().health.get_mut(&slot) {
                        health.space = space;
                    }
                }
                Err(error) => self.fail(slot, &error),
            }
        }
    }

    /// Has the shards' filesystems give back the blocks of what has been deleted.
    pub fn hasten_freeing(&self) {
        let writable_members = self.state.lock().writable_members();
        let mut tickets = Vec::new();
        for (_, disk) in writable_members {
            tickets.push(disk.ask(|backend| {
                backend.hasten_freeing();
                Ok(())
            }));
        }
        for ticket in tickets {
            ticket
                .wait()
                .ignore_because("a shard that does not answer is noticed when its space is next read");
        }
    }

    /// Takes note of what the shards held when their space was read. The next head records their sizes.
    pub fn note_holdings(&self, holdings: Holdings) {
        let mut state = self.state.lock();
        state.holdings = holdings;
        let mut sizes = Vec::new();
        for member in &state.head.members {
            if let Some(size) = state.size_to_record(member) {
                sizes.push((member.slot, size));
            }
        }
        state.head.annex.sizes = sizes;
        let room = state.room();
        if room.left_for_new() >= room.floors.low {
            state.head.annex.live_limit_bytes = None;
        }
    }

    pub fn room(&self) -> Room {
        self.state.lock().room()
    }

    /// The length of each shard's files when its space was last read.
    pub fn held_bytes(&self) -> BTreeMap<Slot, u64> {
        self.state.lock().holdings.file_bytes.clone()
    }

    /// The room as it would be with another geometry.
    pub fn room_at(&self, geometry: Geometry) -> Room {
        self.state.lock().room_at(geometry)
    }

    /// The live bytes that a pool below its low floor may grow to. The head keeps the figure, so that
    /// mounting again allows no more.
    pub fn live_limit_bytes(&self, live_bytes: u64) -> u64 {
        let mut state = self.state.lock();
        let room = state.room();
        let allowed = live_bytes + room.payload_in((room.floors.low - room.floors.compaction) / 2);
        let limit = state
            .head
            .annex
            .live_limit_bytes
            .map_or(allowed, |known| known.min(allowed));
        state.head.annex.live_limit_bytes = Some(limit);
        limit
    }

    /// How much more each shard will set aside once the pool has grown by so much.
    pub fn set_aside_growth(&self, more_bytes: u64) -> u64 {
        let state = self.state.lock();
        let live_bytes = state.holdings.live_bytes;
        let limit = file_limit(&state.all_shares());
        state.set_aside_bytes(live_bytes.saturating_add(more_bytes), limit) - state.set_aside_bytes(live_bytes, limit)
    }

    /// The length at which a segment's files are sealed. It grows with the pool, so that a small
    /// pool reclaims in small steps and a large one has few files.
    pub fn segment_file_len(&self, stored_bytes: u64) -> u64 {
        let state = self.state.lock();
        let by_size = stored_bytes / state.head.settings.geometry.k() as u64 / 64;
        by_size.max(64 * MIB).min(file_limit(&state.all_shares()))
    }

    /// Has each shard set room aside in case something else fills its disk, or give it up once it is needed.
    pub fn tend_reserves(&self) {
        let state = self.state.lock();
        let Room { floors, file_limit, .. } = state.room();
        let wanted = state.set_aside_bytes(state.holdings.live_bytes, file_limit);
        let mut changes = Vec::new();
        for (slot, disk) in state.writable_members() {
            if disk.is_remote() {
                continue;
            }
            let Some(part) = state.part_of_device(slot) else {
                continue;
            };
            if part.room_bytes() >= wanted + floors.low {
                changes.push((disk, wanted));
            } else if part.free_bytes < floors.compaction && part.reserved_bytes > 0 {
                // Some filesystems take their time to give deleted blocks back, so this does not wait for ENOSPC.
                changes.push((disk, 0));
            }
        }
        unlock(state);
        // No answer is awaited: a reserve is only a precaution, and the next reading of the space shows its size.
        for (disk, bytes) in changes {
            disk.change(move |backend| {
                backend.reserve(bytes);
                Ok(())
            });
        }
    }

    /// The room that a shard needs in order to take another's place: for its files, and as much to spare as
    /// users' data leaves, or as the fullest of the others has.
    pub fn needed_to_replace(&self, leaving: Slot) -> u64 {
        let state = self.state.lock();
        let others = state.all_shares().into_iter().filter(|share| share.slot != leaving);
        let to_spare = others
            .filter_map(|share| share.now_bytes)
            .fold(state.room().floors.low, u64::min);
        state.held_by(leaving) + to_spare
    }

    /// Whether a spare in service has the room to take a shard's place.
    pub fn can_replace(&self, spare: Slot, leaving: Slot) -> bool {
        let needed = self.needed_to_replace(leaving);
        self.state
            .lock()
            .space_in_service(spare)
            .is_some_and(|space| space.room_bytes() >= needed)
    }

    /// What each active shard in service can take before it reaches the floor for users' data.
    pub fn vacancies(&self) -> Vacancies {
        let state = self.state.lock();
        let floor = state.room().floors.data;
        let mut free_bytes = Vec::new();
        for member in state.head.active_members() {
            if let Some(part) = state.part_of_device(member.slot) {
                free_bytes.push((member.slot, part.room_bytes().saturating_sub(floor)));
            }
        }
        Vacancies::new(free_bytes)
    }
}
