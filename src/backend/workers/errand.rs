//! Work that a thread does for a process, which may be killed while it waits. The process can be released
//! at any time until the work has an effect, and work whose process was released never has one.

use std::cell::RefCell;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Error, Result};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Free,
    /// It has an effect, of which its process must hear.
    Bound,
    CalledOff,
}

#[derive(Default)]
pub struct Errand(Mutex<Stage>);

thread_local! {
    /// The errand of a thread that has had to wait. One that has not needs none, since nobody can call it off.
    static SHARED: RefCell<Option<Arc<Errand>>> = const { RefCell::new(None) };
    static UNSHARED: RefCell<Stage> = const { RefCell::new(Stage::Free) };
}

impl Errand {
    /// Returns false if it has an effect by now, or has been called off before.
    #[must_use]
    pub fn try_call_off(&self) -> bool {
        let mut stage = self.0.lock();
        let is_free = *stage == Stage::Free;
        if is_free {
            *stage = Stage::CalledOff;
        }
        is_free
    }
}

fn with_stage<T>(change: impl FnOnce(&mut Stage) -> T) -> T {
    SHARED.with_borrow(|shared| match shared {
        Some(errand) => change(&mut errand.0.lock()),
        None => UNSHARED.with_borrow_mut(change),
    })
}

/// Starts this thread's next errand.
pub fn begin() {
    SHARED.set(None);
    UNSHARED.set(Stage::Free);
}

/// Lets another thread call off this one's errand.
pub fn share() -> Arc<Errand> {
    let fresh = || Arc::new(Errand(Mutex::new(UNSHARED.with_borrow(|stage| *stage))));
    SHARED.with_borrow_mut(|shared| shared.get_or_insert_with(fresh).clone())
}

pub fn check_wanted() -> Result<()> {
    with_stage(|stage| {
        if *stage == Stage::CalledOff {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    })
}

/// Fails if this thread's errand has been called off. Otherwise it no longer can be.
pub fn bind() -> Result<()> {
    with_stage(|stage| {
        if *stage == Stage::CalledOff {
            return Err(Error::Interrupted);
        }
        *stage = Stage::Bound;
        Ok(())
    })
}

/// Binds the errand for a step that has no effect if it fails.
pub fn bound<T>(step: impl FnOnce() -> Result<T>) -> Result<T> {
    let was_bound = with_stage(|stage| *stage == Stage::Bound);
    bind()?;
    let outcome = step();
    if outcome.is_err() && !was_bound {
        with_stage(|stage| *stage = Stage::Free);
    }
    outcome
}
