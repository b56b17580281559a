//! Moves snapshots between pools: `send`, `receive`, and the two ends of `replicate`. Each works on a link that
//! somebody else has made, and holds no view or lock while it waits for that.
//!
//! `frames`, `records` and `messages` are the bytes on the link. `send` and `receive` move one snapshot, and `source`
//! and `destination` hold the conversation around that.

mod destination;
pub mod frames;
pub mod messages;
mod plan;
mod receive;
pub mod records;
mod send;
mod source;
mod verify;

use std::io::{BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::destination::Destination;
use self::frames::{FrameReader, FrameWriter, Protocol};
use self::source::{Afterwards, Source};
use super::job::{Job, Listener};
use super::pool::Pool;
use super::request::{Reply, Text};
use crate::backend::Claim;
use crate::error::{Context, Dismiss, Error, Result};
use crate::fs::arrival::{OnConflict, Reception, Unchanged};
use crate::ids::PeerId;
use crate::shards::head::Compression;
use crate::text;

/// How often an end that waits for its socket looks whether it is to stop.
const LOOK_INTERVAL: Duration = Duration::from_millis(200);

/// One end of a transfer. It crosses the control socket, and goes to the far side of `replicate`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum End {
    Send {
        clone: Option<Text>,
        snapshot: Text,
        base: Option<Text>,
    },
    Receive {
        into: Option<Text>,
        force: bool,
    },
    Source {
        clone: Option<Text>,
        verify: bool,
        rate: Option<u64>,
        compression: Compression,
    },
    Destination {
        into: Option<Text>,
        force: bool,
        rate: Option<u64>,
    },
}

/// What a transfer has done.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Replicated {
    pub snapshots: Vec<Text>,
    /// The bytes that have crossed the link towards the destination.
    pub sent_bytes: u64,
    /// The snapshots at the destination that hold what was in the way.
    pub set_aside: Vec<Text>,
    pub verified: Vec<Text>,
    /// The source has these, and they are for the standard error of the command on its side.
    pub warnings: Vec<String>,
}

/// The two directions of a link. Where one would block, it may fail with `WouldBlock`, so that the job can be stopped.
pub struct Link<'a> {
    pub input: &'a mut dyn Read,
    pub output: &'a mut dyn Write,
}

impl End {
    /// What it needs of a pool that is not mounted. A source writes only to keep its base, and can do without.
    pub fn claim(&self) -> Claim {
        match self {
            Self::Send { .. } => Claim::Read,
            Self::Receive { .. } | Self::Source { .. } | Self::Destination { .. } => Claim::Write,
        }
    }

    pub fn is_receiving(&self) -> bool {
        matches!(self, Self::Receive { .. } | Self::Destination { .. })
    }

    fn on_conflict(&self) -> OnConflict {
        match self {
            Self::Receive { force: true, .. } | Self::Destination { force: true, .. } => OnConflict::SetAside,
            _ => OnConflict::Refuse,
        }
    }

    /// Makes it about `own`, unless it names another clone.
    pub fn within(mut self, own: Option<Text>) -> Self {
        let (Self::Send { clone, .. }
        | Self::Source { clone, .. }
        | Self::Receive { into: clone, .. }
        | Self::Destination { into: clone, .. }) = &mut self;
        *clone = clone.take().or(own);
        self
    }
}

impl Pool {
    /// Works one end of a transfer over a socket, and then hangs up.
    pub fn transfer_over(&self, end: &End, socket: UnixStream, listener: Listener) -> Result<Reply> {
        socket
            .set_read_timeout(Some(LOOK_INTERVAL))
            .context("cannot use the socket")?;
        socket
            .set_write_timeout(Some(LOOK_INTERVAL))
            .context("cannot use the socket")?;
        let outcome = self.transfer(
            end,
            Link {
                input: &mut &socket,
                output: &mut &socket,
            },
            listener,
        );
        // A child that is just being started may have a copy of the descriptor.
        socket
            .shutdown(Shutdown::Both)
            .ignore_because("the other end has gone already");
        outcome
    }

    /// Works one end of a transfer.
    pub fn transfer(&self, end: &End, link: Link, listener: Listener) -> Result<Reply> {
        let outcome = self.run_job(listener, None, |job| self.work(end, link, job));
        if self.set.claim() == Claim::Write {
            self.update_anchor();
            self.set.work_bell().ring();
        }
        Ok(Reply::Replicated(outcome?))
    }

    fn work(&self, end: &End, link: Link, job: &Job) -> Result<Replicated> {
        let _under_way = self.fs.begin_transfer();
        let mut input = BufReader::new(link.input);
        match end {
            End::Send { clone, snapshot, base } => {
                let writer = FrameWriter::new(link.output, Protocol::Stream, Compression::Zstd, job);
                self.send_named(clone.as_deref(), snapshot, base.as_deref(), writer, job)
            }
            End::Source {
                clone,
                verify,
                rate,
                compression,
            } => {
                let source = Source {
                    pool: self,
                    family: self.family(clone.as_deref())?,
                    id: self.peer_id(clone.as_deref()),
                    reader: FrameReader::new(&mut input, Protocol::Conversation, job),
                    writer: FrameWriter::new(link.output, Protocol::Conversation, *compression, job),
                    job,
                    rate: *rate,
                };
                source.run(if *verify { Afterwards::Verify } else { Afterwards::End })
            }
            End::Receive { into, .. } => {
                let work = |reception| receive::receive_streams(&self.fs, &reception, &mut input, job);
                self.receiving(into.as_deref(), end.on_conflict(), Unchanged::AsBase, work)
            }
            End::Destination { into, rate, .. } => {
                let work = |reception| {
                    let destination = Destination {
                        fs: &self.fs,
                        id: self.peer_id(into.as_deref()),
                        reception,
                        reader: FrameReader::new(&mut input, Protocol::Conversation, job).impatient(),
                        writer: FrameWriter::new(link.output, Protocol::Conversation, Compression::None, job),
                        job,
                        rate: *rate,
                    };
                    destination.run()
                };
                self.receiving(
                    into.as_deref(),
                    end.on_conflict(),
                    Unchanged::AsBaseOrLastReceived,
                    work,
                )
            }
        }
    }

    fn peer_id(&self, clone: Option<&str>) -> PeerId {
        self.fs.peer_id(clone.map(text::from_text).as_deref())
    }

    /// Gives `work` the turn to receive into a clone or the main tree, and prunes afterwards.
    fn receiving<'a, T>(
        &'a self,
        into: Option<&str>,
        on_conflict: OnConflict,
        unchanged: Unchanged,
        work: impl FnOnce(Reception<'a>) -> Result<T>,
    ) -> Result<T> {
        let into = into.map(text::from_text);
        let listed_at = self.fs.listed_at();
        let outcome = work(self.fs.reception(into.as_deref(), on_conflict, unchanged)?);
        // A pool that is never mounted has no other time to prune, and one that is full needs it most.
        let is_due = matches!(outcome, Ok(_) | Err(Error::NoSpace)) || self.fs.listed_at() != listed_at;
        if is_due && let Err(error) = self.fs.prune() {
            log::warn!("cannot prune the automatic snapshots: {error}");
        }
        outcome
    }

    /// Frees what has arrived of a transfer that was cut.
    pub(super) fn abort_receiving(&self, into: Option<&str>) -> Result<Reply> {
        let into = into.map(text::from_text);
        let reception = self
            .fs
            .reception(into.as_deref(), OnConflict::Refuse, Unchanged::AsBase)?;
        match reception.drop_partial()? {
            Some(_) => Ok(Reply::Done),
            None => Err(Error::Invalid(
                "no snapshot has partly arrived there; `shardfs status` lists those that have".into(),
            )),
        }
    }
}
