//! Free space, and the choice of shards for a new segment.
//! Each segment goes to the emptiest shards, which lets disks of mixed sizes fill up together.

use super::head::Role;
use super::ids::{SegmentId, SegmentNo, Slot};
use super::layout::Segment;
use super::set::{ShardSet, State};
use crate::backend::Space;
use crate::error::{Error, Result};

const MIB: u64 = 1 << 20;
/// What a store without a known limit is taken to have free.
const UNLIMITED: Space = Space { total_bytes: 1 << 50, free_bytes: 1 << 50, device: None };

/// Payload bytes that the shards can still take.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// For users' data, which leaves the reserve alone.
    pub for_data: u64,
    /// For commits, deletion and compaction.
    pub with_reserve: u64,
    /// The reserve when none of it is used.
    pub reserve: u64,
}

/// The most that each of `width` columns can grow by, when no shard may hold two of them.
pub fn column_capacity(free: &[u64], width: usize) -> u64 {
    let mut free = free.to_vec();
    free.sort_unstable();
    let mut sum: u64 = free.iter().sum();
    for columns in (1..=width.min(free.len()) as u64).rev() {
        // A shard with more than an even share fills one column by itself.
        match free.pop() {
            Some(largest) if largest > sum / columns => sum -= largest,
            _ => return sum / columns,
        }
    }
    0
}

impl State {
    /// The active shards in service, each with its share of its device.
    fn shares(&self) -> Vec<(Slot, Space)> {
        let active = self.head.members.iter().filter(|member| member.role == Role::Active);
        let seat = |slot| self.seats.get(&slot).filter(|seat| seat.writable().is_some());
        let spaces: Vec<_> =
            active.filter_map(|member| Some((member.slot, seat(member.slot)?.space.unwrap_or(UNLIMITED)))).collect();
        let share = |(slot, space): &(Slot, Space)| {
            let sharers = spaces.iter().filter(|(_, other)| other.device.is_some() && other.device == space.device);
            let (count, least) = sharers
                .fold((0, space.free_bytes), |(count, least), (_, other)| (count + 1, least.min(other.free_bytes)));
            (*slot, Space { total_bytes: space.total_bytes / count.max(1), free_bytes: least / count.max(1), ..*space })
        };
        spaces.iter().map(share).collect()
    }

    /// What users' data leaves free on each shard.
    fn reserve_bytes(&self) -> u64 {
        2 * self.file_limit() + MIB
    }

    /// What each shard holds on to in a file, so that nothing else can take it.
    fn set_aside_bytes(&self, stored_bytes: u64) -> u64 {
        let per_shard = stored_bytes / self.head.settings.geometry.k() as u64;
        (per_shard / 64).next_multiple_of(MIB / 4).clamp(MIB / 4, 2 * self.file_limit())
    }

    /// The longest that a segment's files get: short enough to compact within the reserve.
    fn file_limit(&self) -> u64 {
        let smallest = self.shares().iter().map(|(_, space)| space.total_bytes).min().unwrap_or(0);
        (smallest / 128).clamp(MIB / 4, 256 * MIB)
    }
}

impl ShardSet {
    /// Asks every working shard for its free space. This also notices a shard that has gone.
    pub fn refresh_space(&self) {
        let ask = |(member, seat): (super::head::Member, super::set::Seat)| {
            Some((member.slot, seat.writable()?.ask(|backend| backend.space())))
        };
        for (slot, ticket) in self.members().into_iter().filter_map(ask).collect::<Vec<_>>() {
            match ticket.wait() {
                Ok(space) => self.state.lock().seats.entry(slot).or_default().space = space,
                Err(error) => self.fail(slot, &error),
            }
        }
    }

    /// The room as last refreshed.
    pub fn room(&self) -> Room {
        let state = self.state.lock();
        let geometry = state.head.settings.geometry;
        let shares = state.shares();
        let payload = |reserve: u64| {
            let free: Vec<_> = shares.iter().map(|(_, space)| space.free_bytes.saturating_sub(reserve)).collect();
            let raw = column_capacity(&free, geometry.width()).saturating_mul(geometry.k() as u64);
            super::layout::Layout::new(geometry).map_or(0, |layout| layout.payload_in(raw))
        };
        let reserve = state.reserve_bytes();
        Room { for_data: payload(reserve), with_reserve: payload(0), reserve: reserve * geometry.k() as u64 }
    }

    /// What writers can still have in all: the room for data, less what will be set aside as they fill it.
    pub fn available_bytes(&self, stored_bytes: u64) -> u64 {
        let room = self.room().for_data;
        let state = self.state.lock();
        let growth = state.set_aside_bytes(stored_bytes.saturating_add(room)) - state.set_aside_bytes(stored_bytes);
        room.saturating_sub(growth * state.head.settings.geometry.k() as u64)
    }

    /// The length at which a segment's files are sealed. It grows with the pool, so that a small
    /// pool reclaims in small steps and a large one has few files.
    pub fn segment_file_len(&self, stored_bytes: u64) -> u64 {
        let state = self.state.lock();
        (stored_bytes / state.head.settings.geometry.k() as u64 / 64).max(64 * MIB).min(state.file_limit())
    }

    /// Has each shard set aside room for deleting and compacting, in case something else fills its disk.
    pub fn top_up_reserve(&self, stored_bytes: u64) {
        let state = self.state.lock();
        let bytes = state.set_aside_bytes(stored_bytes);
        let roomy = |slot| {
            state.seats.get(slot).and_then(|seat| seat.space).is_some_and(|space| space.free_bytes > 2 * bytes + MIB)
        };
        let voters = state.voters();
        let disks: Vec<_> = voters.iter().filter(|(slot, _)| roomy(slot)).collect();
        drop(state);
        for (_, disk) in disks {
            disk.change(move |backend| {
                backend.reserve(bytes);
                Ok(())
            });
        }
    }

    /// Whether a new segment would have all its shards.
    pub fn can_place_whole(&self) -> bool {
        let state = self.state.lock();
        state.shares().len() >= state.head.settings.geometry.width()
    }

    /// Chooses the shards of a new segment. Shards that are away make up the number, and catch up later.
    pub fn place(&self, number: SegmentNo) -> Result<Segment> {
        let state = self.state.lock();
        let geometry = state.head.settings.geometry;
        let mut shares = state.shares();
        let turn = |count: usize| (number.0 % count.max(1) as u64) as usize;
        let tie_break = turn(shares.len());
        shares.rotate_left(tie_break);
        shares.sort_by_key(|(_, space)| std::cmp::Reverse(space.free_bytes));
        let mut shards: Vec<Slot> = shares.iter().map(|(slot, _)| *slot).collect();
        let away =
            state.head.members.iter().filter(|member| member.role == Role::Active && !shards.contains(&member.slot));
        shards.extend(away.map(|member| member.slot).collect::<Vec<_>>());
        if shards.len() < geometry.width() {
            return Err(Error::NoQuorum(format!(
                "{geometry} needs {} shards, and the pool has {}",
                geometry.width(),
                shards.len()
            )));
        }
        shards.truncate(geometry.width());
        // Parity is read only for repairs, so it takes turns, and goes to remote shards first.
        shards.sort_unstable();
        shards.rotate_left(turn(geometry.width()));
        shards.sort_by_key(|slot| {
            state.seats.get(slot).and_then(|seat| seat.writable()).is_none_or(|disk| disk.is_remote())
        });
        Ok(Segment { number, id: SegmentId::fresh()?, geometry, shards })
    }

    /// What each active shard in service can take before it reaches its reserve.
    pub fn vacancies(&self) -> Vacancies {
        let state = self.state.lock();
        let reserve = state.reserve_bytes();
        Vacancies(
            state.shares().iter().map(|(slot, space)| (*slot, space.free_bytes.saturating_sub(reserve))).collect(),
        )
    }
}

/// Free bytes by shard, for planning where columns move.
pub struct Vacancies(Vec<(Slot, u64)>);

impl Vacancies {
    pub fn total(&self) -> u64 {
        self.0.iter().map(|(_, free)| free).sum()
    }

    pub fn full(&self) -> impl Iterator<Item = Slot> {
        self.0.iter().filter(|(_, free)| *free == 0).map(|(slot, _)| *slot)
    }

    /// Gives `bytes` of the emptiest shard that holds no column of `segment`, if it has that much.
    pub fn take(&mut self, segment: &Segment, bytes: u64) -> Option<Slot> {
        let (slot, free) =
            self.0.iter_mut().filter(|(slot, _)| !segment.shards.contains(slot)).max_by_key(|(_, free)| *free)?;
        *free = free.checked_sub(bytes)?;
        Some(*slot)
    }
}

#[cfg(test)]
mod tests {
    use super::column_capacity;

    #[test]
    fn capacity_is_bound_by_the_sum_or_by_the_small_disks() {
        assert_eq!(column_capacity(&[10, 10, 20, 20, 30], 3), 30);
        assert_eq!(column_capacity(&[10, 10, 500], 3), 10);
        assert_eq!(column_capacity(&[10, 10, 10, 500], 3), 15);
        assert_eq!(column_capacity(&[7, 9], 3), 7);
        assert_eq!(column_capacity(&[], 3), 0);
    }
}
