//! Cuts what crosses a link into frames. Each has a digest of all frames so far, and none is handed on before that has
//! matched. The digest has no key: it finds damage, loss and disorder, and whoever can forge it is the sender.

use std::io::{self, BufRead, ErrorKind, Write};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_128;

use crate::admin::job::Job;
use crate::block::compress::{compress, decompress, looks_random};
use crate::clock;
use crate::error::{Context, Dismiss, Error, Result};
use crate::keys::prefix;
use crate::shards::head::Compression;
use crate::{text, wire};

pub const VERSION: u32 = 1;
/// No frame holds more, before or after compression.
pub const FRAME_LIMIT: usize = 4 << 20;
/// A magic number and a version.
const OPENING_LEN: usize = 12;
/// A compression, two lengths, and a check of those.
const HEADER_LEN: usize = 13;
const CHECKED_LEN: usize = 9;
const COMPRESSIONS: [Compression; 3] = [Compression::None, Compression::Lz4, Compression::Zstd];

/// A source that is busy sends an empty frame this often, and a destination gives up after so long without any.
const HEARTBEAT: Duration = Duration::from_secs(10);
const SILENCE_LIMIT: Duration = Duration::from_secs(600);

const NOT_UNDERSTOOD: &str = "cannot understand the other side";
/// What an end of `replicate` says when the other has gone. The other usually knows why.
pub const CUT: &str = "the connection ended before the transfer did; run the command again to resume";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// One snapshot, in one direction.
    Stream,
    Conversation,
}

#[derive(Clone, Copy, Default)]
struct Digest([u8; 16]);

pub struct FrameWriter<'a> {
    output: &'a mut dyn Write,
    protocol: Protocol,
    compression: Compression,
    job: &'a Job<'a>,
    /// The most bytes a second, and when all that has been written is due at that rate.
    rate: Option<u64>,
    due_at: Instant,
    written_at: Instant,
    digest: Digest,
    pub written_bytes: u64,
}

pub struct FrameReader<'a> {
    input: &'a mut dyn BufRead,
    protocol: Protocol,
    job: &'a Job<'a>,
    silence_limit: Duration,
    digest: Digest,
    payload: Vec<u8>,
    pub read_bytes: u64,
}

impl Protocol {
    fn magic(self) -> &'static [u8; 8] {
        match self {
            Self::Stream => b"shardfsS",
            Self::Conversation => b"shardfsR",
        }
    }

    fn cut(self) -> Error {
        match self {
            Self::Stream => Error::Failed("the stream ends before its snapshot does".into()),
            Self::Conversation => Error::Failed(CUT.into()),
        }
    }

    fn failure(self, error: &io::Error) -> Error {
        match error.kind() {
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => self.cut(),
            _ => Error::Failed(format!("the transfer failed: {error}")),
        }
    }

    fn foreign(self, opening: &[u8]) -> Error {
        Error::Failed(match self {
            Self::Stream => "the input is not a stream from `shardfs send`".into(),
            Self::Conversation => format!(
                "the other side began with \"{}\", which is not shardfs; does its login shell print something?",
                text::escape(opening)
            ),
        })
    }
}

impl Digest {
    fn extend(&mut self, header: &[u8; HEADER_LEN], stored: &[u8]) {
        let of_stored = XxHash3_128::oneshot(stored).to_le_bytes();
        self.0 = XxHash3_128::oneshot(&[&self.0, &header[..], &of_stored].concat()).to_le_bytes();
    }
}

fn header_check(checked: &[u8]) -> [u8; 4] {
    prefix(&XxHash3_128::oneshot(checked).to_le_bytes())
}

fn is_only_a_wait(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

impl<'a> FrameWriter<'a> {
    pub fn new(output: &'a mut dyn Write, protocol: Protocol, compression: Compression, job: &'a Job<'a>) -> Self {
        Self {
            output,
            protocol,
            compression,
            job,
            rate: None,
            due_at: clock::now(),
            written_at: clock::now(),
            digest: Digest::default(),
            written_bytes: 0,
        }
    }

    pub fn limit_rate(&mut self, bytes_per_s: Option<u64>) {
        self.rate = bytes_per_s.filter(|rate| *rate > 0);
    }

    fn write_all(&mut self, mut bytes: &[u8]) -> Result<()> {
        // At a low rate, small portions keep the other side from taking a long wait for silence.
        let portion = self
            .rate
            .map_or(usize::MAX, |rate| (rate / 10).clamp(1, FRAME_LIMIT as u64) as usize);
        while !bytes.is_empty() {
            match self.output.write(&bytes[..bytes.len().min(portion)]) {
                Ok(0) => return Err(self.protocol.cut()),
                Ok(count) => {
                    bytes = &bytes[count..];
                    self.note_written(count)?;
                }
                Err(error) if is_only_a_wait(&error) => self.job.step(0)?,
                Err(error) => return Err(self.protocol.failure(&error)),
            }
        }
        Ok(())
    }

    fn note_written(&mut self, count: usize) -> Result<()> {
        self.written_bytes += count as u64;
        self.written_at = clock::now();
        if let Some(rate) = self.rate {
            // A pause earns no more than a second's worth.
            let earliest = self
                .written_at
                .checked_sub(Duration::from_secs(1))
                .unwrap_or(self.written_at);
            self.due_at = self.due_at.max(earliest) + Duration::from_secs_f64(count as f64 / rate as f64);
            clock::sleep(self.due_at.saturating_duration_since(self.written_at));
            self.job.step(0)?;
        }
        Ok(())
    }

    pub fn write(&mut self, payload: &[u8]) -> Result<()> {
        if self.written_bytes == 0 {
            self.write_all(&[&self.protocol.magic()[..], &VERSION.to_le_bytes()].concat())?;
        }
        let packed = if payload.is_empty() || looks_random(payload) {
            None
        } else {
            compress(self.compression, payload)
        };
        let (compression, stored) = match &packed {
            Some(packed) => (self.compression, packed.as_slice()),
            None => (Compression::None, payload),
        };
        let mut header = [0; HEADER_LEN];
        header[0] = compression as u8;
        header[1..5].copy_from_slice(&(stored.len() as u32).to_le_bytes());
        header[5..CHECKED_LEN].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        let check = header_check(&header[..CHECKED_LEN]);
        header[CHECKED_LEN..].copy_from_slice(&check);
        self.digest.extend(&header, stored);
        let Digest(digest) = self.digest;
        for part in [&header[..], stored, &digest] {
            self.write_all(part)?;
        }
        self.output.flush().map_err(|error| self.protocol.failure(&error))
    }

    /// Writes a frame with one value in it.
    pub fn say(&mut self, message: &impl Serialize) -> Result<()> {
        self.write(&wire::encode(message))
    }

    /// The same with a second value, which is left out if it is the default.
    pub fn say_with<M: Serialize + Default + PartialEq>(&mut self, message: &impl Serialize, more: &M) -> Result<()> {
        if *more == M::default() {
            self.say(message)
        } else {
            self.say(&(message, more))
        }
    }

    /// For long work that has nothing to write. It fails if the job is to stop.
    pub fn keep_alive(&mut self) -> Result<()> {
        if self.protocol == Protocol::Conversation && clock::since(self.written_at) >= HEARTBEAT {
            self.write(&[])?;
        }
        self.job.step(0)
    }
}

impl<'a> FrameReader<'a> {
    pub fn new(input: &'a mut dyn BufRead, protocol: Protocol, job: &'a Job<'a>) -> Self {
        Self {
            input,
            protocol,
            job,
            silence_limit: Duration::MAX,
            digest: Digest::default(),
            payload: Vec::new(),
            read_bytes: 0,
        }
    }

    /// Has it give up on a link that is silent, since one that has died may never say so.
    pub fn impatient(self) -> Self {
        Self {
            silence_limit: SILENCE_LIMIT,
            ..self
        }
    }

    /// Tries until `attempt` no longer has to wait.
    fn patiently<T>(&mut self, mut attempt: impl FnMut(&mut dyn BufRead) -> io::Result<T>) -> Result<T> {
        let began_at = clock::now();
        loop {
            match attempt(self.input) {
                Err(error) if is_only_a_wait(&error) => self.job.step(0)?,
                outcome => return outcome.map_err(|error| self.protocol.failure(&error)),
            }
            if clock::since(began_at) > self.silence_limit {
                return Err(Error::Failed(
                    "the source has been silent for ten minutes; run the command again to resume".into(),
                ));
            }
        }
    }

    /// Returns how much of `out` it could fill before the input ended.
    fn read_up_to(&mut self, out: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < out.len() {
            match self.patiently(|input| input.read(&mut out[filled..]))? {
                0 => break,
                count => filled += count,
            }
        }
        self.read_bytes += filled as u64;
        Ok(filled)
    }

    fn read_exactly(&mut self, out: &mut [u8]) -> Result<()> {
        if self.read_up_to(out)? < out.len() {
            return Err(self.protocol.cut());
        }
        Ok(())
    }

    /// Starts on a stream or a conversation. Returns false if the input has ended before it.
    pub fn open(&mut self) -> Result<bool> {
        let mut opening = [0; OPENING_LEN];
        let count = self.read_up_to(&mut opening)?;
        let magic = self.protocol.magic();
        if !opening.starts_with(&magic[..count.min(magic.len())]) {
            return Err(self.protocol.foreign(&opening[..count]));
        }
        self.digest = Digest::default();
        match (count, u32::from_le_bytes(prefix(&opening[magic.len()..]))) {
            (0, _) => Ok(false),
            (OPENING_LEN, VERSION) => Ok(true),
            (OPENING_LEN, other) => Err(Error::Failed(format!(
                "the stream is damaged, or is of version {other}, which takes a newer shardfs"
            ))),
            _ => Err(self.protocol.cut()),
        }
    }

    /// After the end of a stream, starts on the next, if there is one. Zeros may follow the last, as on a tape.
    pub fn open_next(&mut self) -> Result<bool> {
        let at = self.read_bytes;
        let surplus = || {
            Error::Failed(format!(
                "a whole stream ends at byte {at}, but what follows is not a stream"
            ))
        };
        match self.patiently(|input| Ok(input.fill_buf()?.first().copied()))? {
            Some(0) => {}
            Some(first) if first != self.protocol.magic()[0] => return Err(surplus()),
            Some(_) | None => return self.open(),
        }
        let mut padding = [0; 4096];
        while self.read_up_to(&mut padding)? > 0 {
            if padding.iter().any(|byte| *byte != 0) {
                return Err(surplus());
            }
            self.job.step(0)?;
        }
        Ok(false)
    }

    fn read_frame(&mut self) -> Result<()> {
        let damaged = Error::Failed(format!(
            "the stream is damaged in the frame at byte {}",
            self.read_bytes
        ));
        let mut header = [0; HEADER_LEN];
        self.read_exactly(&mut header)?;
        let stored_len = u32::from_le_bytes(prefix(&header[1..])) as usize;
        let raw_len = u32::from_le_bytes(prefix(&header[5..])) as usize;
        let is_sound =
            header[CHECKED_LEN..] == header_check(&header[..CHECKED_LEN]) && stored_len.max(raw_len) <= FRAME_LIMIT;
        let Some(compression) = COMPRESSIONS.get(usize::from(header[0])).filter(|_| is_sound) else {
            return Err(damaged);
        };
        let mut stored = std::mem::take(&mut self.payload);
        stored.resize(stored_len, 0);
        self.read_exactly(&mut stored)?;
        let mut stated = Digest::default();
        self.read_exactly(&mut stated.0)?;
        self.digest.extend(&header, &stored);
        if stated.0 != self.digest.0 {
            return Err(damaged);
        }
        let payload = match compression {
            Compression::None => (stored_len == raw_len).then_some(stored),
            _ => decompress(*compression, &stored, raw_len).ok_because("the frame is reported as damaged"),
        };
        self.payload = payload.ok_or(damaged)?;
        Ok(())
    }

    /// The payload of the next frame that has one.
    pub fn read(&mut self) -> Result<&[u8]> {
        if self.read_bytes == 0 && !self.open()? {
            return Err(self.protocol.cut());
        }
        self.read_frame()?;
        while self.payload.is_empty() {
            self.job.step(0)?;
            self.read_frame()?;
        }
        Ok(&self.payload)
    }

    /// Reads a frame with one value in it.
    pub fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        wire::decode(self.read()?, "message").context(NOT_UNDERSTOOD)
    }

    /// The same, and the value that follows it, which is the default if there is none.
    pub fn hear_with<T: DeserializeOwned, M: DeserializeOwned + Default>(&mut self) -> Result<(T, M)> {
        let (message, mut rest) = self.hear_and_rest()?;
        Ok((message, take_more(&mut rest)?))
    }

    /// The same where the first value decides the type of the second, which is for `take_more` to read.
    pub fn hear_and_rest<T: DeserializeOwned>(&mut self) -> Result<(T, &[u8])> {
        let mut frame = self.read()?;
        Ok((wire::take(&mut frame, "message").context(NOT_UNDERSTOOD)?, frame))
    }
}

pub fn take_more<M: DeserializeOwned + Default>(rest: &mut &[u8]) -> Result<M> {
    wire::take_if_any(rest, "message").context(NOT_UNDERSTOOD)
}
