//! The mounts that one daemon serves: the whole pool, and any snapshots and clones by themselves.
//! The pool closes when the last has gone, and takes no new mount from then on.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use fuser::{Config, MountOption, Session, SessionACL};
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::adapter::Adapter;
use super::caches::{Kernel, Span};
use super::daemon::spawn;
use super::gate::{Gate, Unmount};
use super::namespace::Namespace;
use super::nodes::Scope;
use crate::admin::open::lock::Activity;
use crate::admin::open::mounts::{self, Part};
use crate::admin::pool::Pool;
use crate::admin::request::Text;
use crate::error::{Context, Dismiss, Error, Result};
use crate::fs::items::InodeNo;
use crate::fs::records::{Family, Identity};
use crate::fs::shown::{Mounts, Replacement, Update, Vanished};
use crate::guard::unlock;
use crate::text;

/// Requests to one mount that can wait for shards at the same time.
const THREADS: usize = 48;
/// The kernel reports a file as closed a moment after `close` has returned.
const CLOSE_TIME: Duration = Duration::from_secs(1);

/// What a daemon must know of a mount to serve it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub mountpoint: Text,
    pub part: Part,
    pub is_read_only: bool,
    pub allow_other: bool,
    pub show_snapshots: bool,
    pub is_sync: bool,
    pub is_dirsync: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    /// A signal has come, and the daemon is unmounting.
    Withdrawing,
    /// The last mount has gone.
    Closing,
    Closed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Removed {
    Now,
    /// The mount was no longer being served, or never had been.
    Already,
}

struct State {
    phase: Phase,
    spaces: Vec<Arc<Namespace>>,
}

pub struct Sessions {
    pub pool: Arc<Pool>,
    state: Mutex<State>,
    changed: Condvar,
    /// Held while a mount is taken on or let go of, before `state`.
    joining: Mutex<()>,
}

impl Offer {
    fn shown_mountpoint(&self) -> String {
        text::escape_text(&self.mountpoint)
    }
}

impl Sessions {
    pub fn new(pool: Arc<Pool>) -> Arc<Self> {
        let state = Mutex::new(State {
            phase: Phase::Serving,
            spaces: Vec::new(),
        });
        let sessions = Arc::new(Self {
            pool,
            state,
            changed: Condvar::new(),
            joining: Mutex::default(),
        });
        let mounts: Weak<Self> = Arc::downgrade(&sessions);
        sessions.pool.fs().show_through(mounts);
        sessions
    }

    pub fn all(&self) -> Vec<Arc<Namespace>> {
        self.state.lock().spaces.clone()
    }

    pub fn with_scope(&self, scope: Scope) -> Option<Arc<Namespace>> {
        self.state
            .lock()
            .spaces
            .iter()
            .find(|space| space.scope == scope)
            .cloned()
    }

    pub fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    /// Finds what a mount would show, and refuses it if that cannot be served.
    pub fn vet(&self, offer: &Offer) -> Result<Scope> {
        let Part { clone, snapshot } = &offer.part;
        if snapshot.is_some() {
            let id = self.pool.volume_named(clone.as_deref(), snapshot.as_deref())?;
            return Ok(Scope::Snapshot(id));
        }
        let scope = if clone.is_some() {
            Scope::Clone(self.pool.family(clone.as_deref())?)
        } else {
            Scope::Pool
        };
        if let Some(other) = self.with_scope(scope) {
            let what = if clone.is_some() { "the clone" } else { "the pool" };
            return Err(Error::Busy(format!(
                "{what} is mounted at {}; `mount --bind` shows it elsewhere too",
                other.offer.shown_mountpoint()
            )));
        }
        if !offer.is_read_only {
            self.pool
                .check_writable()
                .context("the pool's daemon takes no writes")?;
        }
        Ok(scope)
    }

    /// Serves the mount that `device` leads to, on threads of its own.
    pub fn serve(self: &Arc<Self>, offer: Offer, device: OwnedFd, unmount: Unmount) -> Result<Arc<Namespace>> {
        let doing = format!("cannot serve {}", offer.shown_mountpoint());
        let mount = mounts::on(text::to_os_string(&offer.mountpoint).as_ref()).filter(|mount| mount.part == offer.part);
        let space = Arc::new(Namespace::new(self.clone(), self.vet(&offer)?, offer));
        let adapter = Adapter {
            space: space.clone(),
            gate: Gate::new(THREADS, &device, unmount).context(&doing)?,
        };
        let mut config = Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.n_threads = Some(THREADS);
        // The kernel keeps other users out if it is to, and it must be able to sync for any of them.
        let session =
            Session::from_fd(adapter, device.try_clone().context(&doing)?, SessionACL::All, config).context(&doing)?;
        space.kernel.get_or_init(|| Kernel {
            notifier: session.notifier(),
            device,
            mount,
        });
        self.add(&space)?;
        spawn("session", move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE session failed: {error}");
            }
        })?;
        Ok(space)
    }

    fn add(&self, space: &Arc<Namespace>) -> Result<()> {
        let _joining = self.joining.lock();
        self.vet(&space.offer)?;
        let mut state = self.state.lock();
        if state.phase != Phase::Serving {
            return Err(Error::Busy("the pool is being closed".into()));
        }
        state.spaces.push(space.clone());
        unlock(state);
        // The new mount is listed first, so that the pool's mount caches no more of the clone from here on.
        if let Scope::Clone(family) = space.scope
            && let Err(error) = self.take_over_clone(family)
        {
            self.state.lock().spaces.retain(|other| !Arc::ptr_eq(other, space));
            return Err(error);
        }
        self.announce();
        Ok(())
    }

    /// Has the pool's mount give up what it has cached of a clone that is getting a mount of its own.
    fn take_over_clone(&self, family: Family) -> Result<()> {
        let Some(guest) = self.with_scope(Scope::Pool) else {
            return Ok(());
        };
        let volume = self.pool.fs().identify_live(family)?;
        await_closed(&guest, volume)?;
        guest.expire_volume(volume);
        Ok(())
    }

    /// The reverse. A program that ran from the pool's mount has left pages behind, which nobody has kept true.
    fn hand_back_clone(&self, family: Family) {
        let Some(guest) = self.with_scope(Scope::Pool) else {
            return;
        };
        let identified = self.pool.fs().identify_live(family);
        if let Some(volume) = identified.ok_because("a clone that has been deleted has no cache to keep true") {
            guest.expire_volume(volume);
        }
    }

    /// Lets go of a mount that the kernel no longer has.
    fn remove(&self, space: &Arc<Namespace>) -> Removed {
        let _joining = self.joining.lock();
        let mut state = self.state.lock();
        let Some(index) = state.spaces.iter().position(|other| Arc::ptr_eq(other, space)) else {
            return Removed::Already;
        };
        state.spaces.remove(index);
        if state.spaces.is_empty() && state.phase == Phase::Serving {
            state.phase = Phase::Closing;
        }
        let goes_on = state.phase == Phase::Serving;
        unlock(state);
        if goes_on {
            for orphan in space.references.forget_all() {
                space.release_orphan(orphan);
            }
            if let Scope::Clone(family) = space.scope {
                self.hand_back_clone(family);
            }
            self.announce();
        }
        self.changed.notify_all();
        Removed::Now
    }

    /// Lets go of the mounts whose end the kernel has reported, and their own threads have yet to see.
    pub fn prune(&self) {
        for space in self.all().iter().filter(|space| !space.is_connected()) {
            self.remove(space);
        }
    }

    /// Ends a mount, and returns once its changes are durable. An `umount` of a block device waits for this.
    pub fn end_mount(&self, space: &Arc<Namespace>) {
        if self.remove(space) == Removed::Already {
            return;
        }
        let mut state = self.state.lock();
        if state.phase == Phase::Closing {
            self.changed
                .wait_while(&mut state, |state| state.phase != Phase::Closed);
            return;
        }
        unlock(state);
        if !matches!(space.scope, Scope::Snapshot(_))
            && let Err(error) = self.pool.fs().sync()
        {
            log::error!(
                "{} is unmounted, but its last changes are not durable yet: {error}",
                space.offer.shown_mountpoint()
            );
        }
    }

    /// Notes in the pool directory where the pool is mounted.
    fn announce(&self) {
        let shown = self.with_scope(Scope::Pool).or_else(|| self.all().first().cloned());
        if let Some(space) = shown {
            self.pool.announce(&Activity::Mounted(space.offer.mountpoint.clone()));
        }
    }

    pub fn note_signal(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Serving {
            state.phase = Phase::Withdrawing;
        }
        self.changed.notify_all();
    }

    pub fn note_closed(&self) {
        self.state.lock().phase = Phase::Closed;
        self.changed.notify_all();
    }

    /// Waits for the last unmount or for a signal.
    pub fn await_end(&self) -> Phase {
        let mut state = self.state.lock();
        self.changed
            .wait_while(&mut state, |state| state.phase == Phase::Serving);
        state.phase
    }

    pub fn await_unmounts(&self, limit: Duration) {
        self.changed
            .wait_while_for(&mut self.state.lock(), |state| !state.spaces.is_empty(), limit);
    }

    pub fn await_unmount(&self, space: &Arc<Namespace>) {
        let is_served = |state: &mut State| state.spaces.iter().any(|other| Arc::ptr_eq(other, space));
        self.changed.wait_while(&mut self.state.lock(), is_served);
    }

    /// Has an inode without links removed, once every mount has let go of it.
    pub fn abandon(&self, volume: Identity, orphan: InodeNo) {
        for space in self.all() {
            if let Some(id) = space.held(volume, orphan) {
                space.references.note_orphan(id);
            }
        }
        self.reap_unless_held(volume, orphan);
    }

    pub fn reap_unless_held(&self, volume: Identity, orphan: InodeNo) {
        if self.all().iter().all(|space| space.held(volume, orphan).is_none()) {
            self.pool.fs().reap(volume.id, orphan);
        }
    }
}

/// Fails if files of a clone stay open in the pool's mount, whose cache of them could not be kept true.
fn await_closed(guest: &Namespace, volume: Identity) -> Result<()> {
    let began = Instant::now();
    // A file that a rollback has made stale can no longer be read or written.
    let is_live = |id| guest.file(id).is_ok_and(|file| file.volume == volume);
    while guest.handles.cached(volume.family).into_iter().any(is_live) {
        if began.elapsed() > CLOSE_TIME {
            let mountpoint = guest.offer.shown_mountpoint();
            return Err(Error::Busy(format!(
                "files of the clone are open under {mountpoint}/.clones; close them first"
            )));
        }
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

impl Mounts for Sessions {
    fn follow_replacement(&self, replacement: Replacement) {
        for space in self.all().iter().filter(|space| space.scope.shows(replacement.new)) {
            space.follow_replacement(replacement);
        }
    }

    fn follow_update(&self, update: Update) {
        for space in self.all().iter().filter(|space| space.scope.shows(update.volume)) {
            space.follow_update(update);
        }
    }

    fn follow_vanished(&self, vanished: &[Vanished]) {
        for space in self.all() {
            space.follow_vanished(vanished);
        }
    }

    fn write_back(&self, family: Option<Family>) {
        for space in self.all() {
            for id in space.handles.mappable(family) {
                space.forget_pages(id, Span::ALL);
            }
        }
    }

    fn may_hold_pages(&self) -> bool {
        self.all().iter().any(|space| !space.handles.mappable(None).is_empty())
    }

    fn resting_on(&self, volume: Identity) -> Option<String> {
        for space in self.all().iter().filter(|space| space.is_connected()) {
            let root = space.scope.root(self.pool.fs());
            let Some(root) = root.ok_because("a mount whose root has gone has none to lose") else {
                continue;
            };
            // A clone takes its snapshots with it.
            let goes_with_it = volume.is_live && root.family == volume.family && root.family != Family::MAIN;
            if root == volume || goes_with_it {
                return Some(space.offer.shown_mountpoint());
            }
        }
        None
    }
}
