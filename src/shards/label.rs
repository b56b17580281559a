//! A shard's label, which says whose shard it is, and the envelope that labels and heads share.
//! Identity comes from the label alone, never from a path or an order.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::evidence::Fault;
use crate::error::Error;
use crate::ids::{PoolId, ShardId};
use crate::keys::{Keys, WrappedKey, hash, prefix};
use crate::{text, wire};

pub const FORMAT_VERSION: u32 = 1;
/// No label or head is longer.
pub(super) const ENVELOPE_LIMIT: usize = 4 << 20;
const LABEL_MAGIC: &[u8; 8] = b"shardfsL";
const ENCRYPTION: &str = "encryption";

/// A feature that a pool can gain while it is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// Some inode may be immutable, append-only or not to be dumped.
    FileFlags,
    /// Some segment may be arranged in bands.
    Bands,
    /// The catalog may hold a snapshot that has only partly arrived.
    Receiving,
    /// Some volume may have a hold or a quota, or be a clone with a schedule.
    Rules,
}

impl Feature {
    pub const ALL: [Self; 4] = [Self::FileFlags, Self::Bands, Self::Receiving, Self::Rules];

    fn name(self) -> &'static str {
        match self {
            Self::FileFlags => "file-flags",
            Self::Bands => "bands",
            Self::Receiving => "receiving",
            Self::Rules => "rules",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// What a reader must understand beyond the format version.
    pub features: Vec<String>,
    pub pool: PoolId,
    pub shard: ShardId,
    pub key_check: [u8; 16],
    pub wrapped_key: Option<WrappedKey>,
    /// Rises with each change of passphrase. It follows the rest, unless it is 0.
    #[serde(skip)]
    pub wrapping: u64,
}

/// Whether a new pool encrypts what it stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encryption {
    On,
    Off,
}

/// Why an envelope was not opened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejected {
    Damaged(Fault),
    /// It is whole, but needs the named thing, which this program lacks.
    Needs(String),
}

impl Rejected {
    /// For a body that is authentic, and does not decode.
    pub(super) fn undecodable(error: Error) -> Self {
        log::debug!("{error}");
        Self::Damaged(Fault::Inconsistent)
    }
}

/// Lays out magic, version, body, hash and HMAC.
pub fn seal<T: Serialize>(magic: &[u8; 8], body: &T, keys: &Keys) -> Vec<u8> {
    let mut bytes = [magic.as_slice(), &FORMAT_VERSION.to_le_bytes()].concat();
    wire::put(&mut bytes, body);
    let digest = hash(&bytes);
    [bytes.as_slice(), &digest, &keys.sign(&[magic, &digest])].concat()
}

pub fn unseal<T: DeserializeOwned>(magic: &[u8; 8], bytes: &[u8], keys: &Keys) -> Result<T, Rejected> {
    wire::decode(unseal_body(magic, bytes, keys)?, "envelope").map_err(Rejected::undecodable)
}

/// The body of an envelope whose hash, HMAC and version are good.
pub(super) fn unseal_body<'a>(magic: &[u8; 8], bytes: &'a [u8], keys: &Keys) -> Result<&'a [u8], Rejected> {
    let rotten = Rejected::Damaged(Fault::Bitrot);
    let (content, seals) = bytes
        .split_last_chunk::<64>()
        .filter(|(content, _)| content.len() >= 12)
        .ok_or(rotten.clone())?;
    let (digest, tag) = seals.split_at(32);
    if hash(content) != digest || !content.starts_with(magic) {
        return Err(rotten);
    }
    if !keys.verify(&[magic, digest], tag) {
        return Err(Rejected::Damaged(Fault::Forged));
    }
    match u32::from_le_bytes(prefix(&content[8..])) {
        FORMAT_VERSION => Ok(&content[12..]),
        other => Err(Rejected::Needs(format!("format version {other}"))),
    }
}

impl Label {
    pub fn new(
        pool: PoolId,
        shard: ShardId,
        keys: &Keys,
        encryption: Encryption,
        wrapped_key: Option<WrappedKey>,
    ) -> Self {
        let features = match encryption {
            Encryption::On => vec![ENCRYPTION.into()],
            Encryption::Off => Vec::new(),
        };
        Self {
            features,
            pool,
            shard,
            key_check: keys.check,
            wrapped_key,
            wrapping: 0,
        }
    }

    pub fn is_encrypted(&self) -> bool {
        self.features.iter().any(|feature| feature == ENCRYPTION)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.iter().any(|name| name == feature.name())
    }

    pub fn with(mut self, feature: Feature) -> Self {
        if !self.has(feature) {
            self.features.push(feature.name().into());
        }
        self
    }

    /// The label but for what can change while the pool is in use: its gained features, and its passphrase.
    pub(super) fn lasting_part(&self) -> Self {
        let mut label = Self {
            wrapped_key: None,
            wrapping: 0,
            ..self.clone()
        };
        label.features.retain(|name| name == ENCRYPTION);
        label
    }

    pub fn encode(&self, keys: &Keys) -> Vec<u8> {
        match self.wrapping {
            0 => seal(LABEL_MAGIC, self, keys),
            wrapping => seal(LABEL_MAGIC, &(self, wrapping), keys),
        }
    }

    pub fn decode(bytes: &[u8], keys: &Keys) -> Result<Self, Rejected> {
        let mut body = unseal_body(LABEL_MAGIC, bytes, keys)?;
        let mut label: Self = wire::take(&mut body, "label").map_err(Rejected::undecodable)?;
        label.wrapping = wire::take_if_any(&mut body, "label").map_err(Rejected::undecodable)?;
        for feature in &label.features {
            if feature != ENCRYPTION && Feature::ALL.iter().all(|known| known.name() != feature) {
                return Err(Rejected::Needs(format!("the feature \"{}\"", text::show(feature))));
            }
        }
        Ok(label)
    }
}
