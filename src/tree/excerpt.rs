//! What is kept of a leaf that has left the cache: the items that are looked up by key, tightly packed.
//! It takes about a quarter of the leaf's memory, and answers only lookups that change nothing.

use super::node::{Item, Key, Leaf};
use crate::error::Result;
use crate::wire::{self, ensure};

/// A lookup reads through at most this many items.
const GROUP_ITEMS: usize = 32;
/// Roughly the memory that an excerpt takes besides its bytes.
const OVERHEAD_BYTES: usize = 128;

/// A set of the kinds below 64.
#[derive(Clone, Copy, Default)]
pub struct Kinds(u64);

pub(super) struct Excerpt {
    /// The kinds of which it lacks an item. It lacks all from 64 on.
    left_out: Kinds,
    /// For each item its key, relative to the one before it in its group, and its value.
    bytes: Box<[u8]>,
    /// Where each group begins.
    groups: Box<[u32]>,
}

/// What an excerpt says of a key.
pub(super) enum Found<'a> {
    Item(Item<'a>),
    Absent,
    /// Only the leaf can tell.
    Unknown,
}

impl Kinds {
    pub fn of(kinds: &[u8]) -> Self {
        kinds.iter().fold(Self::default(), |set, kind| set.with(*kind))
    }

    fn bit(kind: u8) -> u64 {
        1u64.unbounded_shl(kind.into())
    }

    fn with(self, kind: u8) -> Self {
        Self(self.0 | Self::bit(kind))
    }

    fn has(self, kind: u8) -> bool {
        self.0 & Self::bit(kind) != 0
    }
}

impl Excerpt {
    /// `None` if the leaf has no item of the `kept` kinds.
    pub fn of(leaf: &Leaf, kept: Kinds) -> Option<Self> {
        let mut left_out = Kinds::default();
        let mut bytes = Vec::with_capacity(leaf.weight());
        let mut groups = Vec::new();
        let mut count = 0;
        let mut previous = Key::MIN;
        for (key, item) in leaf.items() {
            if !kept.has(key.kind) || item.block.is_some() {
                left_out = left_out.with(key.kind);
                continue;
            }
            if count % GROUP_ITEMS == 0 {
                groups.push(bytes.len() as u32);
                previous = Key::MIN;
            }
            count += 1;
            key.put(&mut previous, &mut bytes);
            wire::put(&mut bytes, &(item.value.len() as u32));
            bytes.extend_from_slice(item.value);
        }
        (count > 0).then(|| Self {
            left_out,
            bytes: bytes.as_slice().into(),
            groups: groups.into(),
        })
    }

    pub fn memory_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.bytes.len() + size_of_val(&*self.groups)
    }

    pub fn find(&self, key: Key) -> Result<Found<'_>> {
        if Kinds::bit(key.kind) == 0 || self.left_out.has(key.kind) {
            return Ok(Found::Unknown);
        }
        let begins_by_key =
            |start: &u32| Key::take(&mut None, &mut &self.bytes[*start as usize..]).is_ok_and(|first| first <= key);
        let Some(group) = self.groups.partition_point(begins_by_key).checked_sub(1) else {
            return Ok(Found::Absent);
        };
        let end = self
            .groups
            .get(group + 1)
            .map_or(self.bytes.len(), |next| *next as usize);
        let mut bytes = &self.bytes[self.groups[group] as usize..end];
        let mut previous = None;
        while !bytes.is_empty() {
            let found = Key::take(&mut previous, &mut bytes)?;
            let len: u32 = wire::take(&mut bytes, "excerpt")?;
            ensure(len as usize <= bytes.len(), "an excerpt is cut short")?;
            let (value, rest) = bytes.split_at(len as usize);
            if found == key {
                return Ok(Found::Item(Item { block: None, value }));
            }
            if found > key {
                break;
            }
            bytes = rest;
        }
        Ok(Found::Absent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_its_leaf_or_says_that_it_cannot_tell() {
        let key = |object, kind| Key {
            object,
            kind,
            offset: object * 7,
        };
        let mut leaf = Leaf::default();
        for object in (10..300).step_by(2) {
            for kind in [0, 1, 70] {
                let value = &vec![kind; object as usize % 40];
                leaf.insert(leaf.len(), key(object, kind), Item { block: None, value });
            }
        }
        let excerpt = Excerpt::of(&leaf, Kinds::of(&[0, 70])).unwrap();
        for (object, kind) in (0..310).flat_map(|object| [0, 1, 2, 70].map(|kind| (object, kind))) {
            let truth = leaf
                .items()
                .find(|(found, _)| *found == key(object, kind))
                .map(|(_, item)| item);
            match excerpt.find(key(object, kind)).unwrap() {
                Found::Item(item) => assert_eq!(Some(item), truth),
                Found::Absent => assert_eq!(None, truth),
                Found::Unknown => assert!([1, 70].contains(&kind)),
            }
        }
    }
}
