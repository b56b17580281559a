//! Lets one thread at a time take requests from the kernel, and wakes another only when that one has
//! to wait for a shard. Wake-ups cost more than small operations do, so under load it polls briefly.

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::backend::workers::on_stall;

/// How long the device is polled after a reply, if the request before it came as promptly.
const POLL_TIME: Duration = Duration::from_micros(150);

#[derive(Default)]
struct Crew {
    /// Threads that are reading the device, or are serving a request and have not stalled.
    on_duty: usize,
    /// Threads that have yet to serve a request. Nobody rests until they have, since only then is their exit seen.
    unknown: usize,
    closed: bool,
}

pub struct Gate {
    crew: Mutex<Crew>,
    relief: Condvar,
    /// Set only where there is a spare core to poll with.
    pub device: OnceLock<OwnedFd>,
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
    static REPLIED_AT: Cell<Option<Instant>> = const { Cell::new(None) };
}

impl Drop for Exit {
    fn drop(&mut self) {
        self.0.crew.lock().closed = true;
        self.0.relief.notify_all();
    }
}

impl Gate {
    pub fn new(threads: usize) -> Arc<Self> {
        let crew = Mutex::new(Crew { on_duty: threads, unknown: threads, closed: false });
        Arc::new(Self { crew, relief: Condvar::new(), device: OnceLock::new() })
    }

    pub fn enter(self: &Arc<Self>) -> Turn<'_> {
        EXIT.with(|exit| {
            exit.get_or_init(|| {
                let gate = self.clone();
                on_stall(move || gate.step_aside());
                self.crew.lock().unknown -= 1;
                Exit(self.clone())
            });
        });
        Turn { gate: self, prompt: REPLIED_AT.get().is_some_and(|at| at.elapsed() < 2 * POLL_TIME) }
    }

    fn step_aside(&self) {
        if !STALLED.replace(true) {
            let mut crew = self.crew.lock();
            crew.on_duty -= 1;
            if crew.on_duty == 0 {
                self.relief.notify_one();
            }
        }
    }

    fn poll(&self) {
        let (Some(device), began) = (self.device.get(), Instant::now()) else { return };
        while rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
            && began.elapsed() < POLL_TIME
        {
            // The process that was just answered may be waiting for this very core.
            std::thread::yield_now();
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
        let mut crew = self.gate.crew.lock();
        crew.on_duty -= usize::from(!STALLED.replace(false));
        let rests = |crew: &mut Crew| crew.on_duty > 0 && crew.unknown == 0 && !crew.closed;
        let rested = rests(&mut crew);
        self.gate.relief.wait_while(&mut crew, rests);
        crew.on_duty += 1;
        let alone = crew.on_duty == 1;
        drop(crew);
        REPLIED_AT.set(Some(Instant::now()));
        if self.prompt && alone && !rested {
            self.gate.poll();
        }
    }
}
