//! The pool's key, the keys derived from it for each purpose, and the primitives that use them.
//! Key bytes are zeroed when dropped.

use std::fmt::{self, Debug, Formatter};

use aes::Aes256;
use aes::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use argon2::{Algorithm, Argon2, Version};
use blake2::Blake2b256;
use blake2b_simd::many::{HashManyJob, hash_many};
use hmac::{KeyInit, Mac, SimpleHmac};
use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;
use zeroize::{Zeroize, Zeroizing};

use crate::error::{Context, Result};
use crate::ids::{SegmentId, random};
use crate::wire::ensure;

pub type Hash = [u8; 32];
pub type Key = Zeroizing<[u8; 32]>;

fn params() -> blake2b_simd::Params {
    let mut params = blake2b_simd::Params::new();
    params.hash_length(32);
    params
}

/// The first `N` bytes of a longer value.
pub fn prefix<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

/// BLAKE2b-256.
pub fn hash(bytes: &[u8]) -> Hash {
    prefix(params().hash(bytes).as_bytes())
}

fn hash_each_with<'a>(params: &blake2b_simd::Params, inputs: impl Iterator<Item = &'a [u8]>) -> Vec<Hash> {
    let mut jobs: Vec<_> = inputs.map(|input| HashManyJob::new(params, input)).collect();
    hash_many(jobs.iter_mut());
    jobs.iter().map(|job| prefix(job.to_hash().as_bytes())).collect()
}

/// BLAKE2b-256 of each input, four at a time.
pub fn hash_each<'a>(inputs: impl Iterator<Item = &'a [u8]>) -> Vec<Hash> {
    hash_each_with(&params(), inputs)
}

fn hmac(key: &[u8; 32], parts: &[&[u8]]) -> SimpleHmac<Blake2b256> {
    let mut mac = SimpleHmac::<Blake2b256>::new_from_slice(key).expect("HMAC takes a key of any length");
    for part in parts {
        mac.update(part);
    }
    mac
}

fn derive(key: &[u8; 32], purpose: &[u8]) -> Key {
    Zeroizing::new(hmac(key, &[purpose]).finalize().into_bytes().into())
}

/// The keys of one pool.
pub struct Keys {
    /// `None` when reading without the key: hashes are then the only check.
    mac: Option<Key>,
    /// Kept so that a mounted pool can be given a passphrase. It opens nothing that the others do not.
    master: Key,
    cipher: Key,
    dedup: Key,
    index: Key,
    /// Public. Tells a wrong key from a damaged label.
    pub check: [u8; 16],
}

impl Keys {
    pub fn new(master: &Key) -> Self {
        Self {
            mac: Some(derive(master, b"shardfs mac")),
            master: master.clone(),
            cipher: derive(master, b"shardfs cipher"),
            dedup: derive(master, b"shardfs dedup"),
            index: derive(master, b"shardfs index"),
            check: prefix(&*derive(master, b"shardfs check")),
        }
    }

    /// For reading without the key. These authenticate nothing: see `sign` and `verify`.
    pub fn absent() -> Self {
        Self {
            mac: None,
            ..Self::new(&Key::default())
        }
    }

    pub fn wrap(&self, mask: &Mask) -> WrappedKey {
        mask.apply(&self.master)
    }

    pub fn is_absent(&self) -> bool {
        self.mac.is_none()
    }

    /// The HMAC of `parts` joined. Without the key it is all zeros.
    pub fn sign(&self, parts: &[&[u8]]) -> Hash {
        match &self.mac {
            Some(key) => hmac(key, parts).finalize().into_bytes().into(),
            None => [0; 32],
        }
    }

    /// Whether `tag` is the HMAC of `parts` joined. Without the key every tag passes.
    pub fn verify(&self, parts: &[&[u8]], tag: &[u8]) -> bool {
        match &self.mac {
            Some(key) => hmac(key, parts).verify_slice(tag).is_ok(),
            None => true,
        }
    }

    /// The content address of each chunk.
    pub fn fingerprints<'a>(&self, chunks: impl Iterator<Item = &'a [u8]>) -> Vec<u64> {
        hash_each_with(params().key(&*self.dedup), chunks)
            .iter()
            .map(|hash| u64::from_le_bytes(prefix(hash)))
            .collect()
    }

    /// The keyed hash behind the index's checksum.
    pub fn index_hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_key(&prefix(&*self.index))
    }

    pub fn cipher(&self, segment: SegmentId) -> Cipher {
        Cipher {
            key: derive(&self.cipher, &segment.0),
        }
    }
}

/// AES-256-CTR under one segment's key. A stripe's file offset is its nonce, and no place in a
/// segment is written twice with different bytes, so no key stream is used twice.
pub struct Cipher {
    key: Key,
}

impl Cipher {
    /// Encrypts or decrypts bytes that lie `offset` into the payload of the stripe at `stripe_at`.
    pub fn apply(&self, stripe_at: u64, offset: usize, bytes: &mut [u8]) {
        let nonce = (u128::from(stripe_at) << 64).to_be_bytes();
        let mut stream = ctr::Ctr64BE::<Aes256>::new((&*self.key).into(), (&nonce).into());
        stream.seek(offset as u64);
        stream.apply_keystream(bytes);
    }
}

/// The pool's key, hidden under a passphrase. The label's key check tells whether it opened.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedKey {
    memory_kib: u32,
    passes: u32,
    salt: [u8; 16],
    masked: [u8; 32],
}

/// What a passphrase hides a key under. It is as secret as that key, and does not give the passphrase away.
#[derive(Clone, Serialize, Deserialize)]
pub struct Mask(WrappedKey);

impl Debug for Mask {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("Mask(..)")
    }
}

impl Drop for Mask {
    fn drop(&mut self) {
        self.0.masked.zeroize();
    }
}

fn composed(text: &str) -> Zeroizing<String> {
    Zeroizing::new(ComposingNormalizerBorrowed::new_nfc().normalize(text).into_owned())
}

fn decomposed(text: &str) -> Zeroizing<String> {
    Zeroizing::new(DecomposingNormalizerBorrowed::new_nfd().normalize(text).into_owned())
}

/// The ways in which a passphrase may have been stored: as it is typed, and with its accents composed or decomposed.
pub fn spellings(passphrase: &str) -> Vec<Zeroizing<String>> {
    let mut spellings = vec![Zeroizing::new(passphrase.to_owned())];
    for spelling in [composed(passphrase), decomposed(passphrase)] {
        if !spellings.contains(&spelling) {
            spellings.push(spelling);
        }
    }
    spellings
}

fn mix(bytes: &mut [u8; 32], with: &[u8; 32]) {
    for (byte, other) in bytes.iter_mut().zip(with) {
        *byte ^= other;
    }
}

impl Mask {
    pub fn new(passphrase: &str) -> Result<Self> {
        Self::with_costs(passphrase, 64 << 10, 3)
    }

    /// One that takes no time to make or to open.
    #[cfg(test)]
    pub fn cheap(passphrase: &str) -> Self {
        Self::with_costs(passphrase, 8, 1).unwrap()
    }

    fn with_costs(passphrase: &str, memory_kib: u32, passes: u32) -> Result<Self> {
        // Release 1.0 takes only the very bytes, so they are kept wherever `spellings` would find them.
        let decomposed = decomposed(passphrase);
        let spelling = if *decomposed == passphrase {
            decomposed
        } else {
            composed(passphrase)
        };
        let mut mask = Self(WrappedKey {
            memory_kib,
            passes,
            salt: random()?,
            masked: [0; 32],
        });
        // Masking is an XOR, so opening zeros gives the mask.
        mask.0.masked = *mask.0.open(&spelling)?;
        Ok(mask)
    }

    pub fn apply(&self, master: &Key) -> WrappedKey {
        let mut wrapped = self.0.clone();
        mix(&mut wrapped.masked, master);
        wrapped
    }
}

impl WrappedKey {
    pub fn open(&self, passphrase: &str) -> Result<Key> {
        // The costs come from a label that cannot be authenticated yet.
        ensure(
            self.memory_kib <= 1 << 20 && self.passes <= 16,
            "the label's Argon2 cost is too high",
        )?;
        let costs = argon2::Params::new(self.memory_kib, self.passes, 1, Some(32)).context("bad Argon2 costs")?;
        let mut key = Key::default();
        Argon2::new(Algorithm::Argon2id, Version::V0x13, costs)
            .hash_password_into(passphrase.as_bytes(), &self.salt, &mut *key)
            .context("cannot stretch the passphrase")?;
        mix(&mut key, &self.masked);
        Ok(key)
    }
}
