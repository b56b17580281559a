//! Finds a pool's shards at their locations, and unlocks them with its secret.
//! Nothing is written to them, and each place that is not used is named in the log.

use std::sync::Arc;
use std::time::Duration;

use super::options::OpenOptions;
use super::secret::Secret;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::keys::{Key, Keys};
use crate::shards::assemble::{NoHead, Survey};
use crate::shards::set::{Place, ShardSet, Transport};

/// The pauses between looks for shards that are late: the first, and the longest for each kind.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const DISK_PAUSE: Duration = Duration::from_millis(500);
const STORE_PAUSE: Duration = Duration::from_secs(10);

impl Secret {
    fn keys(&self, survey: &Survey, pool: Option<PoolId>) -> Result<Keys> {
        let passphrase = match self {
            Self::Key(key) => return Ok(Keys::new(key)),
            Self::None => return Ok(Keys::absent()),
            Self::Passphrase(passphrase) => passphrase,
        };
        let offers = survey.wrapped_keys(pool);
        let fits = |(wrapped, check): &(crate::keys::WrappedKey, [u8; 16])| {
            Some(Keys::new(&wrapped.open(passphrase).ok()?)).filter(|keys| keys.check == *check)
        };
        match offers.iter().find_map(fits) {
            Some(keys) => Ok(keys),
            None if !offers.is_empty() => Err(Error::Failed(
                "wrong passphrase: it does not open this pool's key".into(),
            )),
            None if survey.has_labels() => Err(Error::Failed(
                "this pool has no passphrase: it needs its key file".into(),
            )),
            // No label was found, and assembling says why.
            None => Ok(Keys::new(&Key::default())),
        }
    }
}

pub fn await_shards(shards: &[Location], transport: &Transport) -> Result<()> {
    let (deadline, mut late) = (clock::now() + transport.patience, shards.to_vec());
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
        pause = (pause * 2).min(if late.iter().all(|place| matches!(place, Location::Dir(_))) {
            DISK_PAUSE
        } else {
            STORE_PAUSE
        });
    }
    Ok(())
}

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
    Ok(Arc::new(set))
}
