//! Compresses one block at a time. Decompression never gives more than the block's stated size.

use std::cell::RefCell;

use zstd::bulk::Compressor;

use crate::error::{Dismiss, Error, Result};
use crate::shards::head::Compression;

const SAMPLE_BYTES: usize = 4096;
const ZSTD_LEVEL: i32 = 3;

thread_local! {
    static ZSTD: RefCell<Option<Compressor<'static>>> =
        RefCell::new(Compressor::new(ZSTD_LEVEL).ok_because("blocks are stored as they are"));
}

/// Whether a sample from across the block uses all byte values so evenly that no compressor is likely to gain.
pub fn looks_random(raw: &[u8]) -> bool {
    let mut histogram = [0u32; 256];
    for part in raw.chunks(raw.len().div_ceil(16).max(1)) {
        for byte in &part[..part.len().min(SAMPLE_BYTES / 16)] {
            histogram[usize::from(*byte)] += 1;
        }
    }
    let count: u32 = histogram.iter().sum();
    let squares: u32 = histogram.iter().map(|hits| hits * hits).sum();
    // Two random bytes are equal once in 256 times; allow a quarter more.
    count >= 1024 && u64::from(squares - count) * 256 * 4 < u64::from(count) * u64::from(count) * 5
}

/// The block compressed, if that saves at least a sixteenth.
pub fn compress(how: Compression, raw: &[u8]) -> Option<Vec<u8>> {
    let worthwhile = |packed: &Vec<u8>| packed.len() < raw.len() - raw.len() / 16;
    let lz4 = || Some(lz4_flex::block::compress(raw)).filter(worthwhile);
    match how {
        Compression::None => None,
        // lz4 strides through what it cannot match, so it is its own cheap test, and zstd's for repeats.
        Compression::Lz4 => lz4(),
        Compression::Zstd if looks_random(raw) && lz4().is_none() => None,
        Compression::Zstd => with_zstd(raw).filter(worthwhile),
    }
}

fn with_zstd(raw: &[u8]) -> Option<Vec<u8>> {
    ZSTD.with_borrow_mut(|zstd| zstd.as_mut()?.compress(raw).ok_because("the block is stored as it is"))
}

pub fn decompress(how: Compression, packed: &[u8], raw_len: usize) -> Result<Vec<u8>> {
    const REPORTED: &str = "it is reported as a bad structure";
    let mut raw = vec![0; raw_len];
    let written = match how {
        Compression::None => None,
        Compression::Lz4 => lz4_flex::block::decompress_into(packed, &mut raw).ok_because(REPORTED),
        Compression::Zstd => zstd::bulk::decompress_to_buffer(packed, &mut raw).ok_because(REPORTED),
    };
    if written == Some(raw_len) {
        Ok(raw)
    } else {
        Err(Error::Corrupt("a block does not decompress to its stated size".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn round_trips_skips_noise_and_obeys_the_stated_size() {
        let text = b"a line that repeats\n".repeat(3000);
        let mut noise = vec![0; 60_000];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        assert!(looks_random(&noise) && !looks_random(&text));
        for how in [Compression::Lz4, Compression::Zstd] {
            let packed = compress(how, &text).unwrap();
            assert_eq!(decompress(how, &packed, text.len()).unwrap(), text);
            assert!(
                decompress(how, &packed, text.len() - 1).is_err() && decompress(how, &packed, text.len() + 1).is_err()
            );
            assert_eq!(compress(how, &noise), None);
            assert!(compress(how, &noise[..8000].repeat(8)).is_some());
        }
    }
}
