//! One suite for every codec. Within m losses it demands the exact bytes, and beyond them an error.
//! The golden digests pin the on-disk format: a change to one makes existing pools unreadable.

use std::sync::Arc;

use super::CodecKind::{Clay, Novelpoly, Raptorq, Rs};
use super::raptorq::loss_patterns;
use super::{CodecKind, Geometry, MAX_WIDTH};

const KINDS: [CodecKind; 4] = [Rs, Novelpoly, Clay, Raptorq];
const EVERY: usize = usize::MAX;

fn geometry(codec: CodecKind, data: u8, parity: u8) -> Geometry {
    Geometry { codec, data, parity }
}

/// An encoded stripe.
struct Stripe {
    geometry: Geometry,
    chunks: Vec<Vec<u8>>,
}

impl Stripe {
    fn full(geometry: Geometry) -> Self {
        let shape = geometry.codec().unwrap().shape();
        Self::new(geometry, shape.chunk_len, shape.payload_len)
    }

    /// Starts from dirty buffers, and checks that encoding leaves the payload alone.
    fn new(geometry: Geometry, chunk_len: usize, payload_len: usize) -> Self {
        // A generator of its own keeps the golden input independent of any crate's version.
        let mut state = 1_u64;
        let mut next_byte = || {
            state = state
                .wrapping_mul(6364136223846793005)
                .wrapping_add(1442695040888963407);
            (state >> 56) as u8
        };
        let mut chunks = vec![vec![0xa5; chunk_len]; geometry.width()];
        for chunk in &mut chunks[..geometry.k()] {
            chunk[..payload_len].fill_with(&mut next_byte);
        }
        let before = chunks[..geometry.k()].to_vec();
        geometry.codec().unwrap().encode(&mut writable(&mut chunks)).unwrap();
        for (before, after) in before.iter().zip(&chunks) {
            assert!(
                before[..payload_len] == after[..payload_len],
                "{geometry} is not systematic"
            );
        }
        Self { geometry, chunks }
    }

    fn assert_survives(&self, lost: &[usize]) {
        let geometry = self.geometry;
        let decoded = geometry.codec().unwrap().decode(&without(&self.chunks, lost));
        let decoded = decoded.unwrap_or_else(|error| panic!("{error}, without {lost:?}"));
        let expected = (0..geometry.k())
            .filter(|index| lost.contains(index))
            .map(|index| &self.chunks[index]);
        assert!(
            decoded.iter().eq(expected),
            "{geometry} decodes wrong bytes without {lost:?}"
        );
    }

    /// Tries every loss of up to m chunks, or a seeded sample of that many.
    fn assert_survives_losses(&self, samples: usize) {
        let width = self.geometry.width();
        let m = self.geometry.m();
        if samples == EVERY {
            for losses in 0..=m {
                for lost in loss_patterns(width, losses) {
                    self.assert_survives(&lost);
                }
            }
        } else {
            let mut rng = fastrand::Rng::with_seed(width as u64);
            self.assert_survives(&Vec::from_iter(0..m));
            for sample in 1..samples {
                let losses = if sample % 4 == 0 { rng.usize(1..=m) } else { m };
                self.assert_survives(&rng.choose_multiple(0..width, losses));
            }
        }
        for too_many in [0..m + 1, width - m - 1..width, 0..width] {
            let chunks = without(&self.chunks, &Vec::from_iter(too_many));
            assert!(
                self.geometry.codec().unwrap().decode(&chunks).is_err(),
                "{}",
                self.geometry
            );
        }
    }
}

fn writable(chunks: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    chunks.iter_mut().map(Vec::as_mut_slice).collect()
}

fn without<'a>(chunks: &'a [Vec<u8>], lost: &[usize]) -> Vec<Option<&'a [u8]>> {
    chunks
        .iter()
        .enumerate()
        .map(|(index, chunk)| (!lost.contains(&index)).then_some(chunk.as_slice()))
        .collect()
}

fn assert_survive(kind: CodecKind, cases: &[(u8, u8, usize)]) {
    for &(k, m, samples) in cases {
        Stripe::full(geometry(kind, k, m)).assert_survives_losses(samples);
    }
}

#[test]
fn loss_patterns_are_complete() {
    assert_eq!(
        Vec::from_iter(loss_patterns(4, 2)),
        [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]
    );
    assert_eq!(loss_patterns(20, 4).count(), 4845);
    assert_eq!(loss_patterns(3, 0).count(), 1);
}

#[test]
fn rs_survives_any_m_losses() {
    assert_survive(
        Rs,
        &[
            (1, 0, EVERY),
            (3, 0, EVERY),
            (1, 2, EVERY),
            (2, 1, EVERY),
            (4, 2, EVERY),
            (8, 3, EVERY),
        ],
    );
    assert_survive(
        Rs,
        &[
            (10, 4, EVERY),
            (16, 4, EVERY),
            (22, 8, 500),
            (64, 64, 5),
            (127, 1, 9),
            (1, 127, 9),
        ],
    );
}

#[test]
fn rs_takes_chunks_of_any_length() {
    for (k, m) in [(1, 0), (1, 1), (2, 1), (4, 2), (10, 4), (10, 10), (16, 16)] {
        for len in (1..=130).chain([255, 257, 4095, 4097, 32767, 32769, 100_001]) {
            Stripe::new(geometry(Rs, k, m), len, len).assert_survives_losses(if m < 3 { EVERY } else { 3 });
        }
    }
}

#[test]
fn novelpoly_survives_any_m_losses() {
    assert_survive(
        Novelpoly,
        &[
            (1, 1, EVERY),
            (1, 2, EVERY),
            (2, 1, EVERY),
            (2, 3, EVERY),
            (4, 2, EVERY),
        ],
    );
    assert_survive(Novelpoly, &[(8, 3, EVERY), (16, 4, 12), (64, 64, 1)]);
}

#[test]
fn clay_survives_any_m_losses() {
    assert_survive(
        Clay,
        &[
            (1, 2, EVERY),
            (3, 2, EVERY),
            (4, 2, EVERY),
            (8, 3, 20),
            (10, 4, 10),
            (16, 4, 2),
        ],
    );
}

#[test]
fn raptorq_survives_any_m_losses() {
    assert_survive(Raptorq, &[(1, 1, EVERY), (2, 1, EVERY), (4, 2, EVERY), (8, 3, EVERY)]);
    assert_survive(Raptorq, &[(10, 4, 40), (16, 4, 20), (22, 8, 20), (127, 1, 1)]);
}

#[test]
fn the_usual_geometries_pass_vetting() {
    for (k, m) in [(2, 1), (4, 2), (8, 3), (10, 4), (16, 4)] {
        geometry(Raptorq, k, m).vet().unwrap();
    }
    for kind in KINDS {
        geometry(kind, 4, 2).vet().unwrap();
    }
}

#[test]
fn clay_repairs_any_chunk_from_a_share_of_the_others() {
    for (k, m, most_percent) in [(4, 2, 66), (8, 3, 45), (10, 4, 36)] {
        let Stripe { geometry, chunks } = Stripe::full(geometry(Clay, k, m));
        let codec = geometry.codec().unwrap();
        for lost in 0..geometry.width() {
            let ranges = codec.repair_ranges(lost).unwrap();
            assert!(ranges.windows(2).all(|pair| pair[0].end < pair[1].start));
            assert!(
                ranges
                    .iter()
                    .all(|range| range.start % 4096 == 0 && range.end % 4096 == 0)
            );
            let share = |chunk: &Vec<u8>| Vec::from_iter(ranges.iter().map(|range| &chunk[range.clone()])).concat();
            let shares = Vec::from_iter(chunks.iter().map(share));
            let helpers = without(&shares, &[lost]);
            let read: usize = helpers.iter().flatten().map(|helper| helper.len()).sum();
            assert!(
                read * 100 <= most_percent * geometry.k() * codec.shape().chunk_len,
                "{geometry} reads {read}"
            );
            assert!(
                codec.repair(lost, &helpers).unwrap() == chunks[lost],
                "{geometry} repairs {lost} wrongly"
            );

            let other = (lost + 1) % geometry.width();
            assert!(codec.repair(lost, &without(&shares, &[lost, other])).is_err());
            assert!(codec.repair(lost, &without(&shares, &[])).is_err());
            assert!(codec.repair(lost, &without(&chunks, &[lost])).is_err());
            assert!(codec.repair(other, &helpers).is_err());
            assert!(codec.repair(usize::MAX, &helpers).is_err());
        }
        assert_eq!(codec.repair_ranges(geometry.width()), None);
    }
}

#[test]
fn other_codecs_offer_no_partial_repair() {
    for geometry in [
        geometry(Rs, 4, 2),
        geometry(Novelpoly, 4, 2),
        geometry(Raptorq, 4, 2),
        geometry(Clay, 1, 2),
    ] {
        assert_eq!(geometry.codec().unwrap().repair_ranges(0), None, "{geometry}");
    }
}

#[test]
fn output_matches_the_golden_vectors() {
    let golden = [
        (Rs, 4, 2, "22bd3012e3ac355aeae6ca80b6338414"),
        (Rs, 10, 4, "6d8e4fd6c7f3109ead1c5bf6a7773138"),
        (Rs, 16, 16, "5163431fbfecbaaaf807cad603a057b1"),
        (Novelpoly, 4, 2, "a2950555e2cef7c149f21398c92bc0f8"),
        (Novelpoly, 16, 4, "27c3ca3ab042f301def539d54f31f27c"),
        (Clay, 4, 2, "041b0b67252b1ac8c4c9865c119b3439"),
        (Clay, 8, 3, "b19ecf5aa15c4ffc426f79a94fa0c150"),
        (Raptorq, 4, 2, "64c3e6a0b494006fa373c944b92abbe9"),
        (Raptorq, 10, 4, "02280fefe2f23e6ef74173b21d5e53eb"),
    ];
    for (kind, k, m, expected) in golden {
        let stripe = Stripe::full(geometry(kind, k, m));
        let digest = blake2b_simd::Params::new()
            .hash_length(16)
            .hash(&stripe.chunks.concat());
        assert_eq!(digest.to_hex().as_str(), expected, "{}", stripe.geometry);
    }
}

#[test]
fn refusals_say_why_and_what_would_work() {
    let cases = [
        (geometry(Rs, 0, 2), "0+2 rs: a stripe needs data"),
        (geometry(Rs, 255, 255), "at most 128 shards"),
        (
            geometry(Novelpoly, 10, 4),
            "round 10 down to 8 and waste space: use 8 or 16 data shards",
        ),
        (geometry(Novelpoly, 22, 8), "power of two"),
        (geometry(Novelpoly, 100, 4), "use 64 data shards"),
        (geometry(Novelpoly, 4, 0), "at least 1 parity shard"),
        (geometry(Clay, 2, 1), "less than 2 parity shards"),
        (geometry(Clay, 22, 8), "at most 16 data shards with 8 parity"),
        (geometry(Clay, 126, 2), "2^64 sub-chunks"),
        (geometry(Clay, 2, 33), "at most 32 parity shards"),
        (geometry(Raptorq, 4, 0), "at least 1 parity shard"),
        (geometry(Raptorq, 22, 8), "too many patterns"),
        (geometry(Raptorq, 64, 64), "too many patterns"),
    ];
    for (geometry, reason) in cases {
        let message = geometry.vet().unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn wrong_counts_and_lengths_are_errors() {
    for kind in KINDS {
        let Stripe { geometry, chunks } = Stripe::full(geometry(kind, 2, 2));
        let codec = geometry.codec().unwrap();
        let resized = |index: usize, len: usize| {
            let mut chunks = chunks.clone();
            chunks[index].resize(len, 0);
            chunks
        };
        let len = codec.shape().chunk_len;
        let mut bad = vec![
            vec![],
            chunks[..3].to_vec(),
            [&chunks[..], &chunks[..1]].concat(),
            vec![vec![]; 4],
        ];
        bad.extend([resized(1, 0), resized(1, len - 1), resized(3, len + 2)]);
        if kind != Rs {
            bad.push(vec![vec![0; 4096]; 4]);
        }
        for mut chunks in bad {
            assert!(codec.encode(&mut writable(&mut chunks)).is_err(), "{geometry}");
            assert!(codec.decode(&without(&chunks, &[0])).is_err(), "{geometry}");
            assert!(codec.repair(0, &without(&chunks, &[0])).is_err(), "{geometry}");
        }
    }
}

/// One test, because the sweep empties the cache that the first assertion relies on.
#[test]
fn any_numbers_give_a_cached_codec_with_a_sound_shape_or_an_error() {
    let usual = geometry(Rs, 4, 2);
    assert!(Arc::ptr_eq(&usual.codec().unwrap(), &usual.codec().unwrap()));

    let numbers = || (0..=20).chain([31, 32, 33, 64, 127, 128, 129, 255]);
    for geometry in numbers().flat_map(|k| numbers().flat_map(move |m| KINDS.map(|kind| geometry(kind, k, m)))) {
        // A refusal is the other outcome that this test allows.
        let Ok(codec) = geometry.codec() else { continue };
        let shape = codec.shape();
        assert!(geometry.k() >= 1 && geometry.width() <= MAX_WIDTH, "{geometry}");
        assert!(
            shape.payload_len <= shape.chunk_len && shape.chunk_len <= 4 << 20,
            "{geometry}"
        );
        assert!(shape.chunk_len.is_multiple_of(shape.pieces), "{geometry}");
        assert!(shape.chunk_len / shape.pieces <= 64 << 10, "{geometry}");
    }
}
