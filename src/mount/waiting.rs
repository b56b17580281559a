//! Lets a process die while its request waits for a shard. The kernel holds it until the daemon answers, so a
//! thread answers for those that have been killed. Their requests run on, and have no effect.
//!
//! The kernel's own interrupts would not do: they come once, for any signal, and need a free thread to read them.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::reply::on_own_thread;
use crate::backend::workers::errand::Errand;
use crate::error::Dismiss;
use crate::guard::unlock;

const LOOK_INTERVAL: Duration = Duration::from_millis(200);

/// A request, and the thread that made it.
#[derive(Clone, Copy)]
pub struct Call {
    pub id: u64,
    pub pid: u32,
}

/// The requests of one mount that have had to wait.
pub struct Waiting {
    device: OwnedFd,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    calls: FxHashMap<u64, (u32, Arc<Errand>)>,
    /// A thread is in `look_until_idle`.
    is_looking: bool,
    /// A request has had to wait since that thread last looked.
    has_had_calls: bool,
}

/// Any signal that ends a process shows as SIGKILL in each of its threads.
fn is_dying(pid: u32) -> bool {
    // A thread that the daemon cannot see waits for its real answer.
    let Ok(status) = fs::read(format!("/proc/{pid}/status")) else {
        return false;
    };
    let status = String::from_utf8_lossy(&status);
    let Some(digits) = status.lines().find_map(|line| line.strip_prefix("SigPnd:")) else {
        return false;
    };
    let Ok(pending) = u64::from_str_radix(digits.trim(), 16) else {
        return false;
    };
    pending & (1 << (libc::SIGKILL - 1)) != 0
}

impl Waiting {
    pub fn new(device: OwnedFd) -> Arc<Self> {
        Arc::new(Self {
            device,
            state: Mutex::default(),
        })
    }

    pub fn add(self: &Arc<Self>, call: Call, errand: Arc<Errand>) {
        let mut state = self.state.lock();
        state.calls.insert(call.id, (call.pid, errand));
        state.has_had_calls = true;
        if !state.is_looking {
            state.is_looking = true;
            let waiting = self.clone();
            on_own_thread(move || waiting.look_until_idle());
        }
    }

    pub fn remove(&self, call: Call) {
        self.state.lock().calls.remove(&call.id);
    }

    fn look_until_idle(&self) {
        loop {
            thread::sleep(LOOK_INTERVAL);
            let mut state = self.state.lock();
            if !state.has_had_calls && state.calls.is_empty() {
                state.is_looking = false;
                return;
            }
            state.has_had_calls = false;
            let calls = state.calls.clone();
            unlock(state);
            for (id, (pid, errand)) in calls {
                if is_dying(pid) && errand.try_call_off() {
                    self.release(id);
                }
            }
        }
    }

    /// Answers EINTR. The kernel turns the request's own answer away when that comes.
    fn release(&self, id: u64) {
        // A `fuse_out_header`: its length, the error and the request.
        let header = [
            &16u32.to_ne_bytes()[..],
            &(-libc::EINTR).to_ne_bytes(),
            &id.to_ne_bytes(),
        ]
        .concat();
        rustix::io::write(&self.device, &header).ignore_because("the killed process had its answer already");
    }
}
