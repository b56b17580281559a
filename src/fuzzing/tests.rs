//! A short, seeded run of every fuzz target, so that `cargo test` notices a sample or a parser that breaks.

use std::panic::catch_unwind;

use super::*;
use crate::wire;

fn mutate(rng: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let at = rng.usize(..bytes.len());
    match rng.u8(..5) {
        0 => bytes[at] = rng.u8(..),
        1 => bytes[at] = rng.u8(..8),
        2 => bytes.insert(at, rng.u8(..)),
        3 => {
            bytes.remove(at);
        }
        _ => {
            let large_number = wire::encode(&(u64::MAX >> rng.u32(..64)));
            bytes.splice(at..=at, large_number);
        }
    }
}

fn survives(name: &str, target: fn(&[u8]) -> bool) {
    let mut rng = fastrand::Rng::with_seed(1);
    for sample in samples(name) {
        assert!(target(&sample), "{name} refuses its sample {}", hex::encode(&sample));
        for _ in 0..1000 {
            let mut bytes = sample.clone();
            for _ in 0..rng.u8(1..4) {
                mutate(&mut rng, &mut bytes);
            }
            assert!(
                catch_unwind(|| target(&bytes)).is_ok(),
                "{name}: {}",
                hex::encode(&bytes)
            );
        }
    }
}

#[test]
fn every_parser_accepts_its_samples_and_survives_their_mutations() {
    survives("label", label);
    survives("piece_header", piece_header);
    survives("segment_map", segment_map);
    survives("commit_record", commit_record);
    survives("tree_node", tree_node);
    survives("stream", stream);
    survives("control_message", control_message);
}
