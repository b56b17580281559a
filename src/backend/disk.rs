//! A backend with its own I/O queues and deadline, so that one hung disk stalls nothing else.
//! Writes run in order on one thread. The deadline is paid once: later requests fail at once.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, TryRecvError};

use super::Backend;
use super::location::Location;
use super::workers::{Workers, stall};

const EAGER_TIME: Duration = Duration::from_micros(400);

pub struct Disk {
    pub location: Location,
    backend: Arc<dyn Backend>,
    timeout: Duration,
    writer: Workers,
    readers: Workers,
}

/// The future answer of a queued job.
pub struct Ticket<T> {
    disk: Arc<Disk>,
    reply: Receiver<io::Result<T>>,
}

impl Disk {
    pub fn new(location: Location, backend: Arc<dyn Backend>, timeout: Duration, threaded: bool) -> Arc<Self> {
        let readers = if backend.is_remote() { 8 } else { 3 };
        let writer = Workers::new("shard-write", usize::from(threaded));
        let readers = Workers::new("shard-read", if threaded { readers } else { 0 });
        Arc::new(Self { location, backend, timeout, writer, readers })
    }

    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    /// Whether a request has outlived the deadline and is still running.
    pub fn is_hung(&self) -> bool {
        self.writer.overdue(self.timeout) || self.readers.overdue(self.timeout)
    }

    /// Queues a job that changes nothing.
    pub fn ask<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.queue(&self.readers, job)
    }

    /// Queues a job behind every earlier change.
    pub fn change<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        self.queue(&self.writer, job)
    }

    fn queue<T: Send + 'static>(
        self: &Arc<Self>,
        workers: &Workers,
        job: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let (sender, reply) = crossbeam_channel::bounded(1);
        if !self.is_hung() {
            let backend = self.backend.clone();
            workers.run(move || drop(sender.send(job(&*backend))));
        }
        Ticket { disk: self.clone(), reply }
    }
}

impl<T> Ticket<T> {
    /// Waits, but stays awake at first: a fast disk answers in the time that two wake-ups would take.
    pub fn wait_eagerly(self) -> io::Result<T> {
        let began = Instant::now();
        while self.reply.is_empty() && !self.disk.is_remote() && began.elapsed() < EAGER_TIME {
            std::thread::yield_now();
        }
        self.wait()
    }

    pub fn wait(self) -> io::Result<T> {
        if let Ok(answer) = self.reply.try_recv() {
            return answer;
        }
        stall();
        let tick = (self.disk.timeout / 8).min(Duration::from_millis(250));
        loop {
            match self.reply.recv_timeout(tick) {
                Ok(answer) => return answer,
                Err(RecvTimeoutError::Timeout) if !self.disk.is_hung() => continue,
                Err(RecvTimeoutError::Timeout) => {
                    self.disk.writer.discard();
                    self.disk.readers.discard();
                }
                Err(RecvTimeoutError::Disconnected) => {}
            }
            let timeout = humantime::format_duration(self.disk.timeout);
            return Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {timeout}")));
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
        Self { disk: self.disk.clone(), reply: self.reply.clone() }
    }
}
