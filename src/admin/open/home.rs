//! A pool directory that has been read, and the way from it to an open pool.
//! The lock is taken first, then the anchor is read, and only then the shards.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::anchor;
use super::assemble::{assemble, await_shards};
use super::config::PoolConfig;
use super::lock::{Patience, PoolLock};
use super::options::OpenOptions;
use super::secret::Secret;
use crate::admin::pool::{KEY_FILE, Pool};
use crate::backend::Claim;
use crate::backend::location::{Location, absolute};
use crate::error::{Dismiss, Result};
use crate::ids::PoolId;
use crate::shards::assemble::Survey;
use crate::shards::set::{ShardSet, Transport};

/// A pool directory that has been read, with its secret.
pub struct Home {
    pub dir: PathBuf,
    pub config: PoolConfig,
    pub secret: Secret,
}

/// The key file that `pool.toml` names, or else the directory's own. `None` if a passphrase is to be used.
pub fn choose_key_file(dir: &Path, config: &PoolConfig, passphrase_file: Option<&Path>) -> Option<PathBuf> {
    let Some(named) = &config.key_file else {
        return Some(dir.join(KEY_FILE)).filter(|own| own.exists());
    };
    // A key file that is missing is an error, unless a passphrase is given in its stead.
    if passphrase_file.is_some() && !named.exists() {
        return None;
    }
    Some(named.clone())
}

impl Home {
    /// Reads a pool directory. This may prompt for a passphrase, and starts no thread.
    pub fn read(dir: &Path, passphrase_file: Option<&Path>) -> Result<Self> {
        let dir = absolute(dir)?;
        let config = PoolConfig::load(&dir)?;
        let key_file = choose_key_file(&dir, &config, passphrase_file);
        Ok(Self {
            secret: Secret::read(key_file.as_deref(), passphrase_file)?,
            dir,
            config,
        })
    }

    /// Takes the pool directory's lock. A look needs none, but waits for a daemon that is finishing.
    fn lock(&self, claim: Claim) -> Result<Option<PoolLock>> {
        match claim {
            Claim::Peek => {
                PoolLock::acquire(&self.dir, Patience::OnlyForDaemons).ignore_because("a look needs no lock");
                Ok(None)
            }
            Claim::Read | Claim::Write => Ok(Some(PoolLock::acquire(&self.dir, Patience::WaitForCommands)?)),
        }
    }

    /// Waits until every configured place shows a label, or the patience of the options has run out.
    pub fn await_shards(&self, options: &OpenOptions) -> Result<()> {
        await_shards(&Location::parse_all(&self.config.shards)?, &options.transport)
    }

    pub(in crate::admin) fn assemble(&self, options: &OpenOptions) -> Result<Arc<ShardSet>> {
        // The shards may have changed while this process waited for the lock.
        let shards = Location::parse_all(&PoolConfig::load(&self.dir)?.shards)?;
        assemble(&shards, &self.secret, PoolId::parse(&self.config.id), options)
    }

    /// Fails if the secret is a passphrase that does not open the pool. It only reads labels, so a daemon may be running.
    pub fn check_passphrase(&self) -> Result<()> {
        let survey = Survey::new(&Location::parse_all(&self.config.shards)?, Transport::default())?;
        self.secret.keys(&survey, PoolId::parse(&self.config.id))?;
        Ok(())
    }

    pub fn open(&self, options: &OpenOptions) -> Result<Pool> {
        let lock = self.lock(options.claim)?;
        let anchor = match anchor::read(&self.dir) {
            Ok(anchor) => anchor,
            // Only a writer would replace it.
            Err(error) if options.claim == Claim::Write && !options.accept_rollback => return Err(error),
            Err(error) => {
                log::warn!("{error}");
                None
            }
        };
        let pool = Pool::open(self.assemble(options)?, Some(self.dir.clone()), anchor, options)?;
        pool.hold_until_closed(lock);
        Ok(pool)
    }
}
