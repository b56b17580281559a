//! Lets one thread at a time take requests from the kernel, and wakes another only when that one has
//! to wait for a shard. Wake-ups cost more than small operations do, so under load it polls briefly.

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use fuser::Request;
use parking_lot::{Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::waiting::{Call, Waiting};
use crate::backend::workers::{Sleepers, errand, on_stall};
use crate::guard::unlock;

/// How long the device is polled after a reply, if the request before it came as promptly.
const POLL_TIME: Duration = Duration::from_micros(150);
/// fuser holds the answer to an unmount back while any thread is in a request, as one that rests is.
/// So on a mount whose unmount waits, the threads go back to the device after this long without a request.
const REST_TIME: Duration = Duration::from_millis(50);

/// Whether the kernel's unmount waits for the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmount {
    Waits,
    Returns,
}

#[derive(Default)]
struct Crew {
    /// Threads that are reading the device, or are serving a request and have not stalled.
    on_duty: usize,
    /// Threads that have yet to serve a request. Nobody rests until they have, since only then is their exit seen.
    unknown: usize,
    closed: bool,
    /// Counts the requests that have been served.
    turns: u64,
    resting: Sleepers,
}

pub struct Gate {
    crew: Mutex<Crew>,
    /// Set only where there is a spare core to poll with.
    device: Option<OwnedFd>,
    waiting: Arc<Waiting>,
    unmount: Unmount,
}

/// A thread's service of one request.
pub struct Turn<'a> {
    gate: &'a Gate,
    prompt: bool,
}

/// Releases the resting threads when a serving thread ends, which it does once the mount has gone.
struct Exit(Arc<Gate>);

thread_local! {
    static EXIT: OnceLock<Exit> = const { OnceLock::new() };
    static STALLED: Cell<bool> = const { Cell::new(false) };
    /// The request that this thread serves, if its process may be released before it is answered.
    static CALL: Cell<Option<Call>> = const { Cell::new(None) };
    static REPLIED_AT: Cell<Option<Instant>> = const { Cell::new(None) };
}

impl Crew {
    fn can_spare_one(&self) -> bool {
        self.on_duty > 0 && self.unknown == 0 && !self.closed
    }
}

impl Drop for Exit {
    fn drop(&mut self) {
        let mut crew = self.0.crew.lock();
        crew.closed = true;
        crew.resting.wake_all();
    }
}

impl Gate {
    pub fn new(threads: usize, device: &OwnedFd, unmount: Unmount) -> io::Result<Arc<Self>> {
        let crew = Mutex::new(Crew {
            on_duty: threads,
            unknown: threads,
            ..Crew::default()
        });
        let waiting = Waiting::new(device.try_clone()?);
        // If the cores cannot be counted, doing without polling costs only speed.
        let has_spare_core = thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let device = if has_spare_core {
            Some(device.try_clone()?)
        } else {
            None
        };
        Ok(Arc::new(Self {
            crew,
            device,
            waiting,
            unmount,
        }))
    }

    /// Starts on a request that a process waits for.
    pub fn enter(self: &Arc<Self>, request: &Request) -> Turn<'_> {
        let turn = self.enter_for_kernel();
        CALL.set(Some(Call {
            id: request.request_id().0,
            pid: request.pid(),
        }));
        turn
    }

    /// Starts on a request that must be carried out, whatever becomes of the process that caused it.
    pub fn enter_for_kernel(self: &Arc<Self>) -> Turn<'_> {
        errand::begin();
        EXIT.with(|exit| {
            exit.get_or_init(|| self.enrol_thread());
        });
        Turn {
            gate: self,
            prompt: REPLIED_AT.get().is_some_and(|at| at.elapsed() < 2 * POLL_TIME),
        }
    }

    /// Runs once in each thread, at its first request.
    fn enrol_thread(self: &Arc<Self>) -> Exit {
        let gate = self.clone();
        on_stall(move || gate.step_aside());
        self.crew.lock().unknown -= 1;
        Exit(self.clone())
    }

    /// Takes a thread that must wait for a shard off duty, once in a request, and wakes another if none is left.
    fn step_aside(&self) {
        if STALLED.get() {
            return;
        }
        STALLED.set(true);
        let mut crew = self.crew.lock();
        crew.on_duty -= 1;
        if crew.on_duty == 0 {
            crew.resting.wake_one();
        }
        unlock(crew);
        if let Some(call) = CALL.get() {
            self.waiting.add(call, errand::share());
        }
    }

    fn rest(&self, crew: &mut MutexGuard<Crew>) {
        let limit = (self.unmount == Unmount::Waits).then_some(REST_TIME);
        while crew.can_spare_one() {
            let turns = crew.turns;
            let was_woken = Sleepers::sleep(crew, |crew| &mut crew.resting, limit);
            if !was_woken && crew.turns == turns {
                return;
            }
        }
    }

    fn poll(&self) {
        let Some(device) = &self.device else { return };
        let began = Instant::now();
        // An error ends the polling too, and the thread goes back to a read that waits.
        while rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
            && began.elapsed() < POLL_TIME
        {
            // The process that was just answered may be waiting for this very core.
            thread::yield_now();
        }
    }
}

impl Turn<'_> {
    /// Does not poll after this request, because the cores have better work.
    pub fn leave_cores_free(&mut self) {
        self.prompt = false;
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let has_stalled = STALLED.take();
        let call = CALL.take();
        if has_stalled && let Some(call) = call {
            self.gate.waiting.remove(call);
        }
        let mut crew = self.gate.crew.lock();
        // A thread that stalled went off duty then.
        if !has_stalled {
            crew.on_duty -= 1;
        }
        crew.turns += 1;
        let rested = crew.can_spare_one();
        self.gate.rest(&mut crew);
        crew.on_duty += 1;
        let alone = crew.on_duty == 1;
        unlock(crew);
        REPLIED_AT.set(Some(Instant::now()));
        if self.prompt && alone && !rested {
            self.gate.poll();
        }
    }
}
