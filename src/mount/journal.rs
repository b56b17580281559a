//! Where log lines go: standard error, and once the daemon has detached, syslog or else `POOL/log`.
//! Bursts are cut short, so that a dying disk cannot flood the log.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use log::Level;
use parking_lot::Mutex;

const BURST_LINES: u32 = 100;
const BURST_TIME: Duration = Duration::from_secs(60);
const FILE_LIMIT_BYTES: u64 = 4 << 20;
const SYSLOG_DAEMON: u8 = 3 << 3;

/// The pool directory of a daemon that has detached.
static DETACHED: OnceLock<PathBuf> = OnceLock::new();

/// Counts a line. Returns how many were dropped before it, or `None` if it is dropped itself.
fn admit(burst: &Mutex<(Instant, u32)>) -> Option<u32> {
    let (began, lines) = &mut *burst.lock();
    let mut dropped = 0;
    if began.elapsed() > BURST_TIME {
        (dropped, *began, *lines) = (lines.saturating_sub(BURST_LINES), Instant::now(), 0);
    }
    *lines = lines.saturating_add(1);
    (*lines <= BURST_LINES).then_some(dropped)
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
        std::process::id(),
        crate::text::show(pool_dir)
    );
    let socket = UnixDatagram::unbound()?;
    if socket
        .set_nonblocking(true)
        .and_then(|()| socket.send_to(line.as_bytes(), "/dev/log"))
        .is_ok()
    {
        return Ok(());
    }
    let path = pool_dir.join("log");
    if path.metadata().is_ok_and(|found| found.len() > FILE_LIMIT_BYTES) {
        std::fs::rename(&path, pool_dir.join("log.old"))?;
    }
    let mut file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    file.write_all(format!("{:.0} {level} {message}\n", jiff::Timestamp::now()).as_bytes())
}

/// Starts logging. `RUST_LOG` chooses what is shown.
pub fn start() {
    let burst = Mutex::new((Instant::now(), 0));
    let mut builder = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("off,shardfs=warn"));
    builder.format(move |out, record| {
        let Some(dropped) = (if record.level() > Level::Warn {
            Some(0)
        } else {
            admit(&burst)
        }) else {
            return Ok(());
        };
        let message = format!(
            "{}{}",
            record.args(),
            if dropped > 0 {
                format!(" ({dropped} earlier lines were dropped)")
            } else {
                String::new()
            }
        );
        match DETACHED.get() {
            Some(pool_dir) => write_detached(pool_dir, record.level(), &message),
            None => writeln!(
                out,
                "shardfs: {}: {message}",
                if record.level() == Level::Warn {
                    "warning".into()
                } else {
                    record.level().as_str().to_lowercase()
                }
            ),
        }
    });
    let _ = builder.try_init();
}

/// Sends the log where an administrator would look from now on.
pub fn detach(pool_dir: &Path) {
    let _ = DETACHED.set(pool_dir.into());
}
