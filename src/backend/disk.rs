//! A backend with its own I/O queues and deadline, so that one hung disk stalls nothing else.
//! Writes run in order on one thread. The deadline is paid once: later requests fail at once.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};
use parking_lot::Mutex;

use super::demand::Demand;
use super::location::Location;
use super::workers::{Workers, stall};
use super::{Backend, Claim};
use crate::error::Dismiss;

const EAGER_TIME: Duration = Duration::from_micros(400);

/// Where a disk's jobs run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Threading {
    OwnThreads,
    /// At once, and so in a repeatable order.
    InCaller,
}

pub struct Disk {
    pub location: Location,
    pub demand: Arc<Demand>,
    backend: Arc<dyn Backend>,
    timeout: Duration,
    writer: Workers,
    readers: Workers,
    /// For long reads that nobody waits for yet. They are few, so a short read finds little ahead of it.
    bulk_readers: Workers,
    threading: Threading,
    claims: Arc<ClaimOrder>,
}

/// Keeps claims and releases in order, though they run on different threads.
#[derive(Default)]
struct ClaimOrder {
    turn: Mutex<()>,
    begun: AtomicU64,
}

impl ClaimOrder {
    fn claim(&self, backend: &dyn Backend, claim: Claim) -> io::Result<()> {
        let _turn = self.turn.lock();
        self.begun.fetch_add(1, SeqCst);
        backend.claim(claim)
    }
}

/// The future answer of a queued job.
pub struct Ticket<T> {
    disk: Arc<Disk>,
    reply: Receiver<io::Result<T>>,
}

impl Disk {
    pub fn new(location: Location, backend: Arc<dyn Backend>, timeout: Duration, threading: Threading) -> Arc<Self> {
        let (write_threads, read_threads, bulk_threads) = match threading {
            Threading::OwnThreads if backend.is_remote() => (1, 8, 8),
            Threading::OwnThreads => (1, 8, 2),
            Threading::InCaller => (0, 0, 0),
        };
        Arc::new(Self {
            location,
            demand: Arc::default(),
            backend,
            timeout,
            writer: Workers::new("shard-write", write_threads),
            readers: Workers::new("shard-read", read_threads),
            bulk_readers: Workers::new("shard-bulk", bulk_threads),
            threading,
            claims: Arc::default(),
        })
    }

    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    /// Whether a request has outlived the deadline and is still running.
    pub fn is_hung(&self) -> bool {
        self.queues().iter().any(|workers| workers.is_overdue(self.timeout))
    }

    /// Drops the jobs that wait behind one that has hung, and returns the error for it.
    pub fn give_up(&self) -> io::Error {
        for workers in self.queues() {
            workers.discard();
        }
        self.no_answer()
    }

    fn no_answer(&self) -> io::Error {
        let timeout = humantime::format_duration(self.timeout);
        io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {timeout}"))
    }

    fn queues(&self) -> [&Workers; 3] {
        [&self.writer, &self.readers, &self.bulk_readers]
    }

    /// Queues a job that changes nothing.
    pub fn ask<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.queue(&self.readers, job)
    }

    /// Queues a long read behind the earlier ones, so that the disk gets them in order.
    pub fn ask_in_bulk<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.queue(&self.bulk_readers, job)
    }

    /// Queues a job behind every earlier change.
    pub fn change<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.queue(&self.writer, job)
    }

    /// Queues a claim, and a job that changes nothing to follow it.
    pub fn claim_and<T: Send + 'static>(
        self: &Arc<Self>,
        claim: Claim,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let claims = self.claims.clone();
        self.ask(move |backend| {
            claims.claim(backend, claim)?;
            job(backend)
        })
    }

    /// Releases the shard without queueing, since a request before it may never end.
    pub fn let_go(self: &Arc<Self>) -> Ticket<()> {
        let (sender, reply) = crossbeam_channel::bounded(1);
        let backend = self.backend.clone();
        let claims = self.claims.clone();
        let begun_before = claims.begun.load(SeqCst);
        let release = move || {
            let _turn = claims.turn.lock();
            // A release that runs late must not undo a claim that was made after it was asked for.
            if claims.begun.load(SeqCst) == begun_before {
                backend.release();
            }
            sender
                .send(Ok(()))
                .ignore_because("most callers do not wait for a release");
        };
        match self.threading {
            Threading::InCaller => release(),
            Threading::OwnThreads => {
                if let Err(error) = thread::Builder::new().name("shard-release".into()).spawn(release) {
                    log::warn!("cannot let go of shard {}: {error}", self.location);
                }
            }
        }
        Ticket {
            disk: self.clone(),
            reply,
        }
    }

    fn queue<T: Send + 'static>(
        self: &Arc<Self>,
        workers: &Workers,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let (sender, reply) = crossbeam_channel::bounded(1);
        // A hung disk gets no job. The sender is then dropped, so the ticket fails at once.
        if !self.is_hung() {
            let backend = self.backend.clone();
            workers.run(move || {
                let answer = job(&*backend);
                sender
                    .send(answer)
                    .ignore_because("whoever asked the shard no longer needs its answer");
            });
        }
        Ticket {
            disk: self.clone(),
            reply,
        }
    }
}

impl<T> Ticket<T> {
    /// Waits, but stays awake at first: a fast disk answers in the time that two wake-ups would take.
    pub fn wait_eagerly(self) -> io::Result<T> {
        let began = Instant::now();
        while self.reply.is_empty() && !self.disk.is_remote() && began.elapsed() < EAGER_TIME {
            thread::yield_now();
        }
        self.wait()
    }

    pub fn wait(self) -> io::Result<T> {
        // An answer that is there already needs no other thread to take over from this one.
        if let Ok(answer) = self.reply.try_recv() {
            return answer;
        }
        stall();
        let tick = (self.disk.timeout / 8).min(Duration::from_millis(250));
        loop {
            match self.reply.recv_timeout(tick) {
                Ok(answer) => return answer,
                Err(RecvTimeoutError::Timeout) if !self.disk.is_hung() => {}
                Err(RecvTimeoutError::Timeout) => {
                    return Err(self.disk.give_up());
                }
                // The job was never queued, was discarded, or panicked.
                Err(RecvTimeoutError::Disconnected) => return Err(self.disk.no_answer()),
            }
        }
    }

    /// The answer, if it comes within `limit`.
    pub fn wait_at_most(&self, limit: Duration) -> Option<io::Result<T>> {
        match self.reply.recv_timeout(limit) {
            Ok(answer) => Some(answer),
            Err(RecvTimeoutError::Timeout) if !self.disk.is_hung() => None,
            // No answer is to be expected, and `wait` gives up with the error that says so.
            Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => Some(self.clone().wait()),
        }
    }

    /// Waits for a release. It is in no queue, so it has a deadline of its own.
    pub fn wait_for_release(self) {
        if self.wait_at_most(self.disk.timeout).is_none() {
            log::warn!(
                "shard {} may stay locked until this process has ended",
                self.disk.location
            );
        }
    }

    /// Whether the job has ended or been given up on. Its answer is dropped.
    pub fn is_over(&self) -> bool {
        !matches!(self.reply.try_recv(), Err(TryRecvError::Empty)) || self.disk.is_hung()
    }
}

/// Only one of the copies gets the answer, but each can wait for the job to end.
impl<T> Clone for Ticket<T> {
    fn clone(&self) -> Self {
        Self {
            disk: self.disk.clone(),
            reply: self.reply.clone(),
        }
    }
}
