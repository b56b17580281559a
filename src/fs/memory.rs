//! Divides `--cache` among all that the pool keeps in memory, writes included.

const MIB: usize = 1 << 20;
const LEAST_CACHE_BYTES: usize = 4 * MIB;
const MOST_CACHE_BYTES: usize = usize::MAX >> 2;
/// The most that a commit is meant to hold, which bounds the check after a crash.
const COMMIT_BYTES: usize = 256 * MIB;
/// The least that is kept for a commit before writers wait, however small the cache.
const LEAST_HELD_BYTES: usize = 16 * MIB;
/// A small cache gives reads more than their usual share, up to this much each for pieces and for nodes.
const READING_BYTES: usize = 24 * MIB;

#[derive(Clone, Copy)]
pub struct Memory {
    /// Verified pieces, and readahead.
    pub piece_bytes: usize,
    /// Writes that are staged, or are not durable yet. A commit starts at half of it.
    pub held_bytes: usize,
    /// Nodes that have changed.
    pub dirty_bytes: usize,
    pub node_bytes: usize,
    pub excerpt_bytes: usize,
}

impl Memory {
    pub fn divide(cache_bytes: u64) -> Self {
        let total = cache_bytes.clamp(LEAST_CACHE_BYTES as u64, MOST_CACHE_BYTES as u64) as usize;
        let piece_bytes = (total / 6).max(READING_BYTES.min(total / 3));
        let held_bytes = (total / 4).min(2 * COMMIT_BYTES);
        let dirty_bytes = total / 6;
        // Whole nodes serve every purpose, so they get the larger part of a large cache.
        let node_bytes = (total / 8)
            .max(READING_BYTES.min(total / 5))
            .max(total.saturating_sub(512 * MIB) / 3);
        Self {
            piece_bytes,
            held_bytes: held_bytes.max(LEAST_HELD_BYTES),
            dirty_bytes,
            node_bytes,
            excerpt_bytes: total - piece_bytes - held_bytes - dirty_bytes - node_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_add_up_to_the_cache() {
        for total in (64..5000).map(|mib| mib * MIB).chain([1 << 40]) {
            let Memory {
                piece_bytes,
                held_bytes,
                dirty_bytes,
                node_bytes,
                excerpt_bytes,
            } = Memory::divide(total as u64);
            assert_eq!(
                piece_bytes + held_bytes + dirty_bytes + node_bytes + excerpt_bytes,
                total
            );
        }
        assert_eq!(Memory::divide(0).held_bytes, LEAST_HELD_BYTES);
        assert_eq!(Memory::divide(u64::MAX).held_bytes, 2 * COMMIT_BYTES);
    }
}
