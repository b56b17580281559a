//! Finds a pool's shards at their locations, and unlocks them with its secret.
//! Nothing is written to them, and each place that is not used is named in the log.

use std::sync::Arc;
use std::time::Duration;

use super::options::OpenOptions;
use super::secret::Secret;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::clock;
use crate::error::{Dismiss, Error, Result};
use crate::ids::PoolId;
use crate::keys::{Key, Keys, WrappedKey, spellings};
use crate::shards::assemble::Survey;
use crate::shards::identify::NoHead;
use crate::shards::set::{ShardSet, Transport};
use crate::shards::state::Place;

/// The pauses between looks for shards that are late: the first, and the longest for each kind.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const DISK_PAUSE: Duration = Duration::from_millis(500);
const STORE_PAUSE: Duration = Duration::from_secs(10);

fn unlock(wrapped: &WrappedKey, check: &[u8; 16], passphrase: &str) -> Option<Keys> {
    for spelling in spellings(passphrase) {
        // A label cannot be authenticated yet, so one that is of no use must not keep the others from being tried.
        let keys = Keys::new(&wrapped.open(&spelling).ok_because("another label may serve")?);
        if keys.check == *check {
            return Some(keys);
        }
    }
    None
}

impl Secret {
    pub(super) fn keys(&self, survey: &Survey, pool: Option<PoolId>) -> Result<Keys> {
        let passphrase = match self {
            Self::Key(key) => return Ok(Keys::new(key)),
            Self::None => return Ok(Keys::absent()),
            Self::Passphrase(passphrase) => passphrase,
        };
        let offers = survey.wrapped_keys(pool);
        for (wrapped, check) in &offers {
            if let Some(keys) = unlock(wrapped, check, passphrase) {
                return match survey.superseding(wrapped, &keys, pool)?.first() {
                    Some(shard) => Err(Error::Failed(format!(
                        "wrong passphrase: it has been changed, as the label of shard {shard} shows"
                    ))),
                    None => Ok(keys),
                };
            }
        }
        if !offers.is_empty() {
            return Err(Error::Failed(
                "wrong passphrase: it does not open this pool's key".into(),
            ));
        }
        if survey.has_labels() {
            return Err(Error::Failed(
                "this pool has no passphrase: it needs its key file".into(),
            ));
        }
        // No label was found, and assembling says why.
        Ok(Keys::new(&Key::default()))
    }
}

/// Waits until every location shows a label, or the transport's patience has run out.
pub fn await_shards(shards: &[Location], transport: &Transport) -> Result<()> {
    let deadline = clock::now() + transport.patience;
    let mut late = shards.to_vec();
    let mut pause = FIRST_PAUSE;
    while clock::now() < deadline {
        late = Survey::new(&late, transport.clone())?.unlabelled();
        if late.is_empty() {
            break;
        }
        if pause == FIRST_PAUSE {
            log::warn!(
                "waiting for shard {}",
                late.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
            );
        }
        clock::sleep(pause.min(deadline.saturating_duration_since(clock::now())));
        let are_all_disks = late.iter().all(|location| matches!(location, Location::Dir(_)));
        let longest = if are_all_disks { DISK_PAUSE } else { STORE_PAUSE };
        pause = (pause * 2).min(longest);
    }
    Ok(())
}

/// Makes a shard set of what is found at `shards`. Given a `pool`, only its shards count.
pub fn assemble(
    shards: &[Location],
    secret: &Secret,
    pool: Option<PoolId>,
    options: &OpenOptions,
) -> Result<Arc<ShardSet>> {
    let survey = Survey::new(shards, options.transport.clone())?;
    let keys = secret.keys(&survey, pool)?;
    let no_head = if options.accept_rollback && options.claim != Claim::Write {
        NoHead::MakeOneUp
    } else {
        NoHead::Refuse
    };
    let set = survey.assemble(Arc::new(keys), pool, options.claim, no_head)?;
    warn_of_unused_places(&set);
    Ok(Arc::new(set))
}

fn warn_of_unused_places(set: &ShardSet) {
    let retired = set.retired();
    for Place { disk, note, .. } in set.places() {
        if retired.iter().any(|other| Arc::ptr_eq(other, &disk)) {
            log::warn!(
                "shard {} is no longer a member of the pool, and is only read as a last resort",
                disk.location
            );
        } else if let Some(note) = note {
            log::warn!("shard {} is not used: {note}", disk.location);
        }
    }
}
