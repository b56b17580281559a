//! An open pool: its directory, its shards and the filesystem in them. Opening refuses a rollback or a
//! fork before anything is written.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::job::{Job, Progress};
use super::open::anchor;
use super::open::anchor::Anchor;
use super::open::config::PoolConfig;
use super::open::lock::{Activity, PoolLock};
use super::open::relief;
use super::open::secret;
use super::upkeep::waits::Waits;
use crate::backend::Claim;
use crate::backend::location::{Location, absolute};
use crate::backend::workers::Bell;
use crate::block::{BlockOptions, Blocks, Start, Thoroughness};
use crate::clock;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::root::GoBack;
use crate::ids::{Generation, PoolId, Slot};
use crate::keys::{Key, Keys};
use crate::shards::assemble::{NoHead, Survey};
use crate::shards::evidence::Consent;
use crate::shards::head::Phase;
use crate::shards::probe::Urge;
use crate::shards::set::{Place, ShardSet, Transport};
use crate::stripe::reader::Verify;
use crate::stripe::supply::Arrears;
use crate::text;

pub const KEY_FILE: &str = "key";
pub const INDEX_DIR: &str = "index";
const DEFAULT_CACHE_BYTES: u64 = 160 << 20;
/// The pauses between looks for shards that are late: the first, and the longest for each kind.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const DISK_PAUSE: Duration = Duration::from_millis(500);
const STORE_PAUSE: Duration = Duration::from_secs(10);

/// What unlocks a pool.
#[derive(Clone)]
pub enum Secret {
    Key(Key),
    Passphrase(Zeroizing<String>),
    /// Read with hashes as the only check.
    None,
}

#[derive(Clone)]
pub struct OpenOptions {
    pub claim: Claim,
    pub transport: Transport,
    pub cache_bytes: u64,
    pub verify: Verify,
    pub accept_rollback: bool,
    /// A shard that a person is giving up. If it is a member, the pool opens with whatever is left.
    pub giving_up: Option<(Location, Consent)>,
    /// A person is giving up what the shards prove lost, which may be the last changes to the main tree.
    pub discarding: Option<Consent>,
    /// Read a commit that was passed over: the one that its notice gives this generation for, or else the last.
    pub passed_over: Option<Option<Generation>>,
}

/// A pool directory that has been read, with its secret.
pub struct Home {
    pub dir: PathBuf,
    pub config: PoolConfig,
    pub secret: Secret,
}

pub struct Pool {
    pub(super) set: Arc<ShardSet>,
    pub(super) blocks: Arc<Blocks>,
    pub(super) fs: Fs,
    /// The pool directory. `extract` has none.
    pub(super) dir: Option<PathBuf>,
    lock: Mutex<Option<PoolLock>>,
    /// The last writer left in good order.
    pub(super) was_closed: bool,
    /// Set when long jobs should stop.
    pub(super) stopping: AtomicBool,
    /// Rings when the schedule of snapshots changes.
    pub(super) schedule_bell: Bell,
    /// The long jobs under way, by name.
    pub(super) running: Mutex<BTreeMap<String, Progress>>,
    /// Held while shards are rebuilt or the pool is reshaped, before any lock of the layers below.
    pub(super) reshaping: Mutex<()>,
    /// Held from reading the shards' roles to changing them, after `reshaping`. A spare is called on without that.
    pub(super) casting: Mutex<()>,
    /// Commands that wait for `reshaping`, to which background work gives way.
    pub(super) reshapers: AtomicUsize,
    /// The leaving shards whose move a person is cancelling.
    pub(super) called_off: Mutex<Vec<Slot>>,
    /// Why the main tree's root directory could not be read when that was last tried, if it could not.
    pub(super) root_trouble: Mutex<Option<Error>>,
    /// The notices about mapped pages that could not be stored since the pool was opened.
    pub(super) refused_pages: Mutex<Vec<String>>,
    pub(super) waits: Mutex<Waits>,
    /// What is left of each catch-up that has had to stop.
    pub(super) arrears: Mutex<BTreeMap<Slot, Arrears>>,
    anchor: Arc<Anchor>,
}

impl OpenOptions {
    pub fn new(claim: Claim) -> Self {
        Self {
            claim,
            transport: Transport::default(),
            cache_bytes: DEFAULT_CACHE_BYTES,
            verify: Verify::WhatIsRead,
            accept_rollback: false,
            giving_up: None,
            discarding: None,
            passed_over: None,
        }
    }
}

impl Secret {
    /// The key in `key_file`, or else a passphrase.
    pub fn read(key_file: Option<&Path>, passphrase_file: Option<&Path>) -> Result<Self> {
        Ok(match key_file {
            Some(path) => Self::Key(secret::read_key(path)?),
            None => Self::Passphrase(secret::passphrase(passphrase_file)?),
        })
    }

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

impl Home {
    /// Reads a pool directory. This may prompt for a passphrase, and starts no thread.
    pub fn read(dir: &Path, passphrase_file: Option<&Path>) -> Result<Self> {
        let dir = absolute(dir)?;
        let config = PoolConfig::load(&dir)?;
        let own_key = Some(dir.join(KEY_FILE)).filter(|path| path.exists());
        let key_file = config
            .key_file
            .clone()
            .or(own_key)
            .filter(|path| passphrase_file.is_none() || path.exists());
        Ok(Self {
            secret: Secret::read(key_file.as_deref(), passphrase_file)?,
            dir,
            config,
        })
    }

    /// Takes the pool directory's lock. A look needs none, but waits for a daemon that is finishing.
    pub fn lock(&self, claim: Claim) -> Result<Option<PoolLock>> {
        match claim {
            Claim::Peek => Ok(PoolLock::acquire(&self.dir, false).ok().and(None)),
            _ => PoolLock::acquire(&self.dir, true).map(Some),
        }
    }

    /// Waits until every configured place shows a label, or the patience of the options has run out.
    pub fn await_shards(&self, options: &OpenOptions) -> Result<()> {
        await_shards(&Location::parse_all(&self.config.shards)?, &options.transport)
    }

    pub fn assemble(&self, options: &OpenOptions) -> Result<Arc<ShardSet>> {
        // The shards may have changed while this process waited for the lock.
        let shards = Location::parse_all(&PoolConfig::load(&self.dir)?.shards)?;
        assemble(&shards, &self.secret, PoolId::parse(&self.config.id), options)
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
        *pool.lock.lock() = lock;
        Ok(pool)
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

impl Pool {
    /// Opens the filesystem on assembled shards, and lets them go if it cannot.
    pub fn open(
        set: Arc<ShardSet>,
        dir: Option<PathBuf>,
        anchored: Option<Vec<u8>>,
        options: &OpenOptions,
    ) -> Result<Self> {
        let was_closed = set.head(|head| head.phase == Phase::Closed);
        let anchor = Arc::new(Anchor::new(dir.clone()));
        if options.claim == Claim::Write {
            relief::relieve(&set, anchored.clone(), options);
        }
        let (blocks, fs) = open_fs(&set, dir.as_deref(), anchored, anchor.clone(), options).map_err(|error| {
            set.release();
            relief::explain(&set, error)
        })?;
        let pool = Self {
            set,
            blocks,
            fs,
            dir,
            was_closed,
            lock: Mutex::default(),
            stopping: AtomicBool::default(),
            schedule_bell: Bell::default(),
            called_off: Mutex::default(),
            running: Mutex::default(),
            reshaping: Mutex::default(),
            casting: Mutex::default(),
            reshapers: AtomicUsize::default(),
            root_trouble: Mutex::default(),
            refused_pages: Mutex::default(),
            waits: Mutex::default(),
            arrears: Mutex::default(),
            anchor,
        };
        pool.look_at_root();
        if options.claim == Claim::Write {
            if let Err(error) = pool.compact_hollowed() {
                log::warn!("cannot reclaim space: {error}");
            }
            pool.drop_anchor();
        }
        Ok(pool)
    }

    /// The files, snapshots and clones.
    pub fn fs(&self) -> &Fs {
        &self.fs
    }

    pub fn dir(&self) -> Option<&Path> {
        self.dir.as_deref()
    }

    pub fn claim(&self) -> Claim {
        self.set.claim()
    }

    /// Fails unless the pool may be changed.
    pub fn check_writable(&self) -> Result<()> {
        self.set.check_writable()
    }

    /// Fails while too few shards are in service for a write to count.
    pub fn check_confirmable(&self) -> Result<()> {
        self.set.check_confirmable()
    }

    /// Whether the pool is being closed, so that no long job should begin.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Says what this process is doing, for others that find the pool directory locked.
    pub fn announce(&self, activity: &Activity) {
        if let Some(lock) = &*self.lock.lock() {
            lock.announce(activity);
        }
    }

    #[cfg(test)]
    pub fn set(&self) -> &Arc<ShardSet> {
        &self.set
    }

    #[cfg(test)]
    pub fn blocks(&self) -> &Blocks {
        &self.blocks
    }

    pub fn drop_anchor(&self) {
        self.anchor.note(&self.set);
    }

    #[cfg(test)]
    pub fn anchor_bytes(&self) -> Option<Vec<u8>> {
        self.anchor.bytes(&self.set)
    }

    /// Commits, and brings the head, the index and the anchor up to date.
    pub fn tidy(&self) -> Result<()> {
        self.fs.commit(Thoroughness::Tidy).map(|()| self.drop_anchor())
    }

    /// Records the shards' locations in `pool.toml`, with one that is about to join.
    pub(super) fn save_locations(&self, joining: Option<&Location>) -> Result<()> {
        let mut locations: Vec<Location> = self
            .set
            .places()
            .iter()
            .map(|place| place.disk.location.clone())
            .collect();
        locations.extend(joining.filter(|joining| !locations.contains(joining)).cloned());
        let shards: Vec<_> = locations.iter().map(Location::to_os_string).collect();
        Ok(self
            .dir
            .iter()
            .try_for_each(|dir| PoolConfig::set_shards(dir, &shards))?)
    }

    /// Makes every change durable. No background work is left to bring shards back, so this does.
    fn save_changes(&self) -> Result<()> {
        let mut urge = Urge::Insistent;
        self.set.patiently(|| match self.fs.try_sync() {
            Err(Error::NoQuorum(_) | Error::Suspended(_)) => {
                self.probe(std::mem::replace(&mut urge, Urge::Routine));
                self.fs.commit(Thoroughness::Quick)?;
                if self.blocks.check_confirmed().is_err() {
                    self.catch_up(&Job::unwatched())?;
                }
                self.fs.try_sync()
            }
            outcome => outcome,
        })
    }

    /// Makes everything durable, and lets other processes have the pool.
    pub fn close(&self) -> Result<()> {
        let set = &self.set;
        let outcome = match self.save_changes() {
            Err(error) => Err(Error::Failed(format!(
                "the last changes could not be made durable: {error}"
            ))),
            Ok(()) if set.check_writable().is_err() || set.is_suspended() => Ok(()),
            Ok(()) => self.fs.commit(Thoroughness::Final).map(|()| self.drop_anchor()),
        };
        set.release();
        self.blocks.close_index();
        self.lock.lock().take();
        outcome
    }
}

fn open_fs(
    set: &Arc<ShardSet>,
    dir: Option<&Path>,
    anchored: Option<Vec<u8>>,
    anchor: Arc<Anchor>,
    options: &OpenOptions,
) -> Result<(Arc<Blocks>, Fs)> {
    let giving_up = options
        .giving_up
        .as_ref()
        .filter(|(location, _)| set.member_at(location).is_some());
    if let Some((_, consent)) = giving_up {
        set.write_off_absentees(*consent);
    }
    if options.claim == Claim::Write {
        set.require_quorum()?;
    } else {
        set.require_readable()?;
    }
    let (start, go_back) = match options.passed_over {
        Some(generation) => (Start::PassedOver(generation), GoBack::Never),
        None if options.accept_rollback => (Start::NewestReadable, GoBack::IfRootIsUnreadable),
        None if giving_up.is_some() => (Start::NewestReadable, GoBack::IfTopIsUnreadable),
        None if options.discarding.is_some() && set.absentees().is_empty() => (Start::Newest, GoBack::IfTopIsLost),
        None => (Start::Newest, GoBack::Never),
    };
    let head = set.head(Clone::clone);
    if set.is_encrypted() && set.keys().is_absent() {
        return Err(Error::Failed(
            "the pool is encrypted, and cannot be read without its key".into(),
        ));
    }
    if head.tip.is_none() && options.claim != Claim::Write && start != Start::NewestReadable {
        return Err(Error::Failed(
            "the pool holds no commit: its `init` did not finish".into(),
        ));
    }
    let anchored = anchored
        .and_then(|bytes| anchor::parse(&bytes, head.pool, set.keys()))
        .filter(|_| !options.accept_rollback);
    let cache_bytes = options.cache_bytes.clamp(4 << 20, usize::MAX as u64 >> 2) as usize;
    let blocks = BlockOptions {
        cache_bytes: cache_bytes / 5 * 2,
        verify: options.verify,
        start,
        index_dir: dir.map(|dir| dir.join(INDEX_DIR)),
        on_fork_risk: Box::new(move |set| anchor.note(set)),
    };
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let owner = format!(
        "process {} on {host}, through {}",
        std::process::id(),
        dir.map_or("no pool directory".into(), text::show)
    );
    let blocks = Blocks::open(set.clone(), blocks, owner, |found| {
        anchored.map_or(Ok(()), |commit_id| anchor::check(commit_id, &head, found))
    })?;
    let blocks = Arc::new(blocks);
    let fs = Fs::open(
        set.clone(),
        blocks.clone(),
        cache_bytes / 5 * 3,
        (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()),
        go_back,
    )?;
    Ok((blocks, fs))
}
