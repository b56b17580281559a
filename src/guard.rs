//! Ends a critical section early. Unlike `drop`, which clippy forbids here, it cannot swallow a `Result`.

use parking_lot::MutexGuard;

pub fn unlock<T>(_guard: MutexGuard<'_, T>) {}
