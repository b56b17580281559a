//! Where log lines go: standard error, and once the daemon has detached, syslog or else `POOL/log`.
//! Bursts are cut short, so that a dying disk cannot flood the log. Nothing that writes a line may log one.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use env_logger::{Builder, Env};
use jiff::Zoned;
use log::{Level, Record};
use parking_lot::Mutex;

use crate::error::Dismiss;
use crate::text;

const BURST_LINES: u32 = 100;
const BURST_TIME: Duration = Duration::from_secs(60);
const FILE_LIMIT_BYTES: u64 = 4 << 20;
const SYSLOG_DAEMON: u8 = 3 << 3;

/// The pool directory of a daemon that has detached.
static DETACHED: OnceLock<PathBuf> = OnceLock::new();

/// The warnings and errors since one moment.
struct Burst {
    began: Instant,
    lines: u32,
}

impl Burst {
    fn new() -> Self {
        Self {
            began: Instant::now(),
            lines: 0,
        }
    }

    /// Counts a line. Returns how many were dropped before it, or `None` if it is dropped itself.
    fn admit(&mut self) -> Option<u32> {
        let mut dropped = 0;
        if self.began.elapsed() > BURST_TIME {
            dropped = self.lines.saturating_sub(BURST_LINES);
            *self = Self::new();
        }
        self.lines = self.lines.saturating_add(1);
        if self.lines > BURST_LINES {
            return None;
        }
        Some(dropped)
    }
}

/// Starts logging. `RUST_LOG` chooses what is shown.
pub fn start() {
    let burst = Mutex::new(Burst::new());
    Builder::from_env(Env::default().default_filter_or("off,shardfs=warn"))
        .format(move |stderr, record| write_record(stderr, record, &burst))
        .try_init()
        .ignore_because("the logger that is there already takes the lines");
}

/// Sends the log where an administrator would look from now on.
pub(super) fn detach(pool_dir: &Path) {
    DETACHED.get_or_init(|| pool_dir.into());
}

fn write_record(stderr: &mut impl Write, record: &Record, burst: &Mutex<Burst>) -> io::Result<()> {
    let level = record.level();
    let mut dropped = 0;
    if matches!(level, Level::Error | Level::Warn) {
        let Some(before_this) = burst.lock().admit() else {
            return Ok(());
        };
        dropped = before_this;
    }
    let mut message = record.args().to_string();
    if dropped > 0 {
        let lines = text::count_and_verb(dropped, "earlier line", "was", "were");
        message += &format!(" ({lines} dropped)");
    }
    match DETACHED.get() {
        Some(pool_dir) => write_detached(pool_dir, level, &message),
        None => writeln!(stderr, "shardfs: {}: {message}", level_name(level)),
    }
}

fn level_name(level: Level) -> &'static str {
    match level {
        Level::Error => "error",
        Level::Warn => "warning",
        Level::Info => "info",
        Level::Debug => "debug",
        Level::Trace => "trace",
    }
}

fn write_detached(pool_dir: &Path, level: Level, message: &str) -> io::Result<()> {
    let severity = match level {
        Level::Error => 3,
        Level::Warn => 4,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    };
    let line = format!(
        "<{}>shardfs[{}]: {}: {message}",
        SYSLOG_DAEMON | severity,
        process::id(),
        text::show(pool_dir)
    );
    let socket = UnixDatagram::unbound()?;
    if send_to_syslog(&socket, &line).is_ok() {
        return Ok(());
    }
    // There is no syslog, or it is not keeping up.
    append_to_file(pool_dir, level, message)
}

fn send_to_syslog(socket: &UnixDatagram, line: &str) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.send_to(line.as_bytes(), "/dev/log")?;
    Ok(())
}

fn append_to_file(pool_dir: &Path, level: Level, message: &str) -> io::Result<()> {
    let path = pool_dir.join("log");
    // A file that is not there yet is made below, and any other trouble shows there too.
    if path.metadata().is_ok_and(|found| found.len() > FILE_LIMIT_BYTES) {
        fs::rename(&path, pool_dir.join("log.old"))?;
    }
    let mut file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    // The offset tells apart the hours that repeat when the clocks go back.
    let now = Zoned::now().strftime("%Y-%m-%dT%H:%M:%S%:z");
    file.write_all(format!("{now} {level} {message}\n").as_bytes())
}
