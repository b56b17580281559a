//! Lets a process die while its request waits for a shard. The kernel holds it until the daemon answers, so a
//! thread answers for those that have been killed. Their requests run on, and have no effect.
//!
//! The kernel's own interrupts would not do: they come once, for any signal, and need a free thread to read them.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::reply::apart;
use crate::backend::workers::errand::Errand;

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
    has_looker: bool,
    has_had_calls: bool,
}

/// Any signal that ends a process shows as SIGKILL in each of its threads.
fn is_dying(pid: u32) -> bool {
    let Ok(status) = std::fs::read(format!("/proc/{pid}/status")) else {
        return false;
    };
    let status = String::from_utf8_lossy(&status);
    let pending = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigPnd:")?.trim(), 16).ok());
    pending.is_some_and(|signals| signals >> (libc::SIGKILL - 1) & 1 != 0)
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
        if !std::mem::replace(&mut state.has_looker, true) {
            let waiting = self.clone();
            apart(move || waiting.look_until_idle());
        }
    }

    pub fn remove(&self, call: Call) {
        self.state.lock().calls.remove(&call.id);
    }

    fn look_until_idle(&self) {
        loop {
            std::thread::sleep(LOOK_INTERVAL);
            let mut state = self.state.lock();
            if !std::mem::take(&mut state.has_had_calls) && state.calls.is_empty() {
                state.has_looker = false;
                return;
            }
            let calls = state.calls.clone();
            drop(state);
            for (id, (pid, errand)) in calls {
                if is_dying(pid) && errand.call_off() {
                    self.release(id);
                }
            }
        }
    }

    /// Answers EINTR. The kernel turns the request's own answer away when that comes.
    fn release(&self, id: u64) {
        let header = [
            &16u32.to_ne_bytes()[..],
            &(-libc::EINTR).to_ne_bytes(),
            &id.to_ne_bytes(),
        ]
        .concat();
        if let Err(error) = rustix::io::write(&self.device, &header) {
            log::debug!("a killed process had its answer already: {error}");
        }
    }
}
