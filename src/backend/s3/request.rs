//! Sends one request: watches each attempt for progress, and tries again while that is of use.
//! A request takes as long as its link needs, and yet ends whatever the store does: all that buys time is bounded.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use object_store::ObjectStoreExt;
use object_store::path::Path;
use tokio::time::sleep;

use super::client::{Client, Clients};
use super::deadline::Deadline;
use super::fault::{Fault, Prospect};
use super::transport::metered;
use crate::backend::workers::run_time::{self, LONGEST_STEP, TICK};

/// Fewer bytes than this in a whole timeout are a trickle, and no progress.
const STEP_BYTES: u64 = 16 << 10;
/// A transfer may be vouched for once for each this many bytes. One that is no larger is also cheap to send again.
const BYTES_PER_CHECK: usize = 512 << 10;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct Request<'a> {
    pub clients: &'a Clients,
    pub deadline: &'a Deadline,
    /// The verb and the key, for messages.
    pub name: String,
    /// The bytes that it is known to send or fetch.
    pub size_bytes: usize,
    /// An object to ask about, to see whether the store is there. It need not exist.
    pub landmark: &'a Path,
}

/// What to do with an attempt that has been silent for a third of the timeout, and cannot be vouched for.
#[derive(Clone, Copy)]
enum IfSilent {
    /// A reply may be lost without a sign, so leave time for another attempt.
    Abandon,
    Wait,
}

impl Request<'_> {
    /// Sends until it succeeds, has had the attempts that its fault deserves, or runs out of time.
    pub async fn send<T>(&self, call: impl AsyncFn(&Client) -> object_store::Result<T>) -> io::Result<T> {
        let Self {
            clients,
            deadline,
            name,
            ..
        } = self;
        let mut client = clients.current()?;
        let mut may_renew = true;
        let mut checks = self.checks_allowed();
        // Attempts that make progress and then fail would put the deadline off for ever, so they spend this too.
        let mut allowance = deadline.timeout;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let is_cheap = attempts == 1 && self.size_bytes <= BYTES_PER_CHECK;
            let if_silent = if is_cheap { IfSilent::Abandon } else { IfSilent::Wait };
            let began = run_time::now();
            let fault = match self.attempt(&client, call(&client), &mut checks, if_silent).await {
                Ok(value) => return Ok(value),
                Err(fault) => fault,
            };
            if may_renew && fault.blames_credentials() {
                may_renew = false;
                let unreadable = |why| io::Error::new(ErrorKind::NotConnected, format!("{name}: {fault}; {why}"));
                if let Some(renewed) = clients.renew(&client).map_err(unreadable)? {
                    client = renewed;
                    continue;
                }
            }
            allowance = allowance.saturating_sub(run_time::since(began).min(deadline.timeout / 4));
            let left = deadline.left().min(allowance);
            if left <= LONGEST_STEP || !self.deserves_more(&fault, attempts) {
                return Err(self.give_up(&fault));
            }
            let pause = pause_after(attempts).min(left / 2);
            log::debug!("{name}: {fault}; trying again in {pause:.0?}");
            allowance = allowance.saturating_sub(pause);
            tokio::select! {
                () = sleep(pause) => {}
                () = until(|| deadline.is_called_off()) => {}
            }
        }
    }

    /// Makes one attempt only.
    pub async fn send_once<T>(&self, call: impl AsyncFn(&Client) -> object_store::Result<T>) -> io::Result<T> {
        let client = self.clients.current()?;
        Ok(self.attempt(&client, call(&client), &mut 0, IfSilent::Abandon).await?)
    }

    /// How often a silent transfer may be vouched for, over all of its attempts.
    fn checks_allowed(&self) -> usize {
        if self.size_bytes as u64 > STEP_BYTES {
            self.size_bytes.div_ceil(BYTES_PER_CHECK)
        } else {
            0
        }
    }

    fn deserves_more(&self, fault: &Fault, made: u32) -> bool {
        match fault.prospect() {
            Prospect::Final => false,
            Prospect::Mishap { attempts } => made < attempts,
            Prospect::Outage { attempts } => made < attempts || self.deadline.contact.is_in_service(),
        }
    }

    fn give_up(&self, fault: &Fault) -> io::Error {
        if matches!(fault.prospect(), Prospect::Outage { .. }) {
            self.deadline.contact.note_outage();
        }
        if matches!(fault, Fault::Untrusted(_)) {
            self.clients.discard();
        }
        io::Error::new(fault.kind(), format!("{}: {fault}", self.name))
    }

    async fn attempt<T>(
        &self,
        client: &Client,
        call: impl Future<Output = object_store::Result<T>>,
        checks: &mut usize,
        if_silent: IfSilent,
    ) -> Result<T, Fault> {
        if let Some(fault) = self.reason_to_stop() {
            return Err(fault);
        }
        let meter = Arc::new(AtomicU64::new(0));
        let reply = tokio::select! {
            biased;
            reply = metered(meter.clone(), call) => reply.map_err(|error| Fault::within(&error)),
            fault = self.watch(&meter) => return Err(fault),
            fault = self.vouch(client, checks, if_silent) => return Err(fault),
        };
        if is_answer(reply.as_ref().err()) {
            self.deadline.contact.note_answer();
            self.deadline.note_progress();
        }
        reply
    }

    fn reason_to_stop(&self) -> Option<Fault> {
        if self.deadline.is_called_off() {
            return Some(Fault::CalledOff);
        }
        self.deadline.left().is_zero().then_some(Fault::Silent)
    }

    /// Counts the bytes that move as progress, and returns when the attempt must end.
    async fn watch(&self, meter: &AtomicU64) -> Fault {
        let mut counted = 0;
        loop {
            sleep(TICK).await;
            let moved = meter.load(Relaxed);
            if moved - counted >= STEP_BYTES {
                counted = moved;
                self.deadline.note_progress();
            }
            if let Some(fault) = self.reason_to_stop() {
                return fault;
            }
        }
    }

    /// Megabytes can be on their way unseen, in the kernel's socket buffers or in a proxy, on a link that other
    /// shards share. So a silent transfer counts as moving while the store answers a small request, and checks remain.
    async fn vouch(&self, client: &Client, checks: &mut usize, if_silent: IfSilent) -> Fault {
        loop {
            let began = run_time::now();
            until(|| self.deadline.silence().min(run_time::since(began)) >= self.deadline.timeout / 3).await;
            if *checks == 0 {
                break;
            }
            *checks -= 1;
            // A refusal will do too, unless it tells of an outage.
            let reply = client.store.head(self.landmark).await;
            let fault = reply.err().map(|error| Fault::within(&error));
            if is_answer(fault.as_ref()) {
                self.deadline.note_progress();
            }
        }
        match if_silent {
            IfSilent::Abandon => Fault::Silent,
            IfSilent::Wait => std::future::pending().await,
        }
    }
}

/// It doubles with each attempt, and is jittered so that requests which failed together do not return together.
fn pause_after(attempts: u32) -> Duration {
    let longest = (FIRST_PAUSE * (1 << (attempts - 1).min(6))).min(LONGEST_PAUSE);
    longest.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// Whether an attempt with this fault, or with none, shows a store that works.
fn is_answer(fault: Option<&Fault>) -> bool {
    fault.is_none_or(|fault| !matches!(fault.prospect(), Prospect::Outage { .. }))
}

async fn until(holds: impl Fn() -> bool) {
    while !holds() {
        sleep(TICK).await;
    }
}
