//! Finds and alters the pieces in a directory shard. It reads the format by itself, and knows only
//! `rs` stripes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::rig::Rig;

pub const HEADER_LEN: usize = 128;
pub const HASH_AT: usize = 16;
pub const HMAC_AT: usize = 96;
const FULL_LEN: usize = 32 << 10;
/// A whole band's bytes in one file.
const BAND_LEN: usize = 32 * (HEADER_LEN + FULL_LEN);
const TURNING_BANDS: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Data,
    Record,
    Map,
}

/// A piece's place, and what its header said when it was found.
#[derive(Clone, Debug)]
pub struct Piece {
    pub file: PathBuf,
    pub at: u64,
    pub len: usize,
    pub kind: Kind,
    pub column: u8,
    pub is_parity: bool,
}

pub fn blake2b(bytes: &[u8]) -> Vec<u8> {
    blake2b_simd::Params::new()
        .hash_length(32)
        .hash(bytes)
        .as_bytes()
        .to_vec()
}

pub fn flip(file: &Path, at: u64) {
    let file = File::options().read(true).write(true).open(file).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], at).unwrap();
}

impl Piece {
    /// Its header and its body.
    pub fn read(&self) -> Vec<u8> {
        let mut bytes = vec![0; HEADER_LEN + self.len];
        File::open(&self.file)
            .unwrap()
            .read_exact_at(&mut bytes, self.at)
            .unwrap();
        bytes
    }

    pub fn write(&self, bytes: &[u8]) {
        File::options()
            .write(true)
            .open(&self.file)
            .unwrap()
            .write_all_at(bytes, self.at)
            .unwrap();
    }

    pub fn flip(&self, offset: usize) {
        flip(&self.file, self.at + offset as u64);
    }

    pub fn rot(&self) {
        self.flip(HEADER_LEN + self.len / 2);
    }

    /// Changes its body, and gives its header the hash to match.
    pub fn forge(&self) {
        self.rot();
        let mut bytes = self.read();
        let hash = blake2b(&bytes[HEADER_LEN..]);
        bytes[HASH_AT..][..32].copy_from_slice(&hash);
        self.write(&bytes);
    }

    /// The name of the rig's directory that it lies in.
    pub fn shard(&self) -> &str {
        self.file
            .ancestors()
            .nth(3)
            .and_then(Path::file_name)
            .unwrap()
            .to_str()
            .unwrap()
    }
}

impl Rig {
    /// A shard's segment files, oldest first.
    pub fn segment_files(&self, shard: &str) -> Vec<PathBuf> {
        self.sh(&format!("find {shard}/segments -type f | sort"))
            .stdout
            .lines()
            .map(|name| self.path(name))
            .collect()
    }

    #[track_caller]
    pub fn largest_segment_file(&self, shard: &str) -> PathBuf {
        let files = self.segment_files(shard).into_iter();
        files.max_by_key(|file| file.metadata().unwrap().len()).unwrap()
    }

    pub fn pieces(&self, shard: &str) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for file in self.segment_files(shard) {
            let bytes = fs::read(&file).unwrap();
            let mut at = 0;
            let mut span_at = 0;
            while let Some(header) = bytes.get(at..at + HEADER_LEN) {
                assert_eq!(
                    (header[0], header[2] & 0xF),
                    (b'P', 0),
                    "no rs piece at byte {at} of {}",
                    file.display()
                );
                let kind = [Kind::Data, Kind::Record, Kind::Map][usize::from(header[1])];
                let k = header[3];
                let column = header[5];
                let len = (u32::from_le_bytes(header[8..12].try_into().unwrap()) as usize).div_ceil(k.into());
                let width = usize::from(k + header[4]);
                let band_at = span_at + (at - span_at) / BAND_LEN * BAND_LEN;
                let turn = if header[2] == TURNING_BANDS {
                    band_at / BAND_LEN % width
                } else {
                    0
                };
                pieces.push(Piece {
                    file: file.clone(),
                    at: at as u64,
                    len,
                    kind,
                    column,
                    is_parity: (usize::from(column) + width - turn) % width >= k.into(),
                });
                at += HEADER_LEN + len;
                if kind != Kind::Data {
                    span_at = at;
                }
            }
        }
        pieces
    }

    /// The pieces of the stripe that holds some bytes of a file in `want`. The first piece holds them.
    pub fn stripe_of(&self, shards: usize, name: &str, offset: usize) -> Vec<Piece> {
        let wanted = fs::read(self.path("want").join(name)).unwrap();
        let holds = |piece: &&Piece| {
            !piece.is_parity
                && piece
                    .read()
                    .windows(16)
                    .any(|bytes| bytes == &wanted[offset..offset + 16])
        };
        let all: Vec<_> = (0..shards)
            .flat_map(|index| self.pieces(&format!("d{index}")))
            .collect();
        let first = all.iter().find(holds).expect("a piece holds the bytes");
        let beside = |piece: &&Piece| piece.at == first.at && piece.file.file_name() == first.file.file_name();
        let mut stripe: Vec<_> = all.iter().filter(beside).cloned().collect();
        stripe.sort_by_key(|piece| (piece.column != first.column, piece.column));
        stripe
    }

    /// A shard's data and parity pieces of full stripes.
    pub fn full_pieces(&self, shard: &str) -> Vec<Piece> {
        self.pieces(shard)
            .into_iter()
            .filter(|piece| piece.kind == Kind::Data && piece.len == FULL_LEN)
            .collect()
    }
}
