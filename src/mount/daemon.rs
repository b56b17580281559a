//! The daemon's life: open the pool, mount, serve until the mount goes or a signal comes, then commit
//! and close. It forks before any thread starts, and reports success only once the mount answers.

use std::fs;
use std::io::{PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fuser::{MountOption, Notifier, Session, SessionACL};
use parking_lot::{Mutex, RwLock};

use super::adapter::Adapter;
use super::control::{self, Answer, Call};
use super::gate::Gate;
use super::namespace::Namespace;
use super::{journal, point};
use crate::admin::keeper::Keeper;
use crate::admin::lock::Activity;
use crate::admin::mounts;
use crate::admin::pool::{Home, OpenOptions, Pool};
use crate::admin::request::Reply;
use crate::backend::Claim;
use crate::backend::location::resolved;
use crate::error::{Context, Error, Result};
use crate::{sys, text};

/// Requests that can wait for shards at the same time.
const THREADS: usize = 12;
const KERNEL_READAHEAD_KIB: &str = "1024";

pub struct MountPlan {
    pub mountpoint: PathBuf,
    pub open: OpenOptions,
    pub foreground: bool,
    pub allow_other: bool,
    pub show_snapshots: bool,
    pub kernel: Vec<MountOption>,
}

/// What the control socket's threads share.
struct Service {
    space: Arc<Namespace>,
    kernel: Notifier,
    /// Held to read by each request under way, and to write once they must all have ended.
    requests: RwLock<()>,
    /// Clients that wait for the pool to close.
    mourners: Mutex<Vec<UnixStream>>,
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(body).map(drop).context("cannot start a thread")
}

/// Mounts. In the background this returns in the caller once the mount answers, and in the daemon when it ends.
pub fn mount(home: Home, mut plan: MountPlan) -> Result<()> {
    plan.mountpoint = point::vet(&plan.mountpoint)?;
    if plan.foreground {
        return serve(home, plan, None);
    }
    let (mut outcome, report) = std::io::pipe().context("cannot make a pipe")?;
    if !sys::fork().context("cannot start the daemon")? {
        drop(report);
        let mut said = String::new();
        outcome.read_to_string(&mut said).context("cannot hear from the daemon")?;
        return match said.split_at_checked(1) {
            Some(("+", _)) => Ok(()),
            Some((_, reason)) => Err(reason.to_owned().into()),
            None => Err(Error::Failed("the daemon died while it was starting".into())),
        };
    }
    drop(outcome);
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    let mut pipe = Some(report);
    let served = serve(home, plan, Some(&mut pipe));
    match (served, pipe) {
        (Err(error), Some(mut pipe)) => {
            pipe.write_all(format!("-{error}").as_bytes()).context("cannot report to the caller")
        }
        (served, _) => served.inspect_err(|error| log::error!("{error}")),
    }
}

fn start_session(pool: &Arc<Pool>, home: &Home, plan: &MountPlan) -> Result<(Session<Adapter>, Arc<Namespace>)> {
    let (space, gate) = (Arc::new(Namespace::new(pool.clone(), plan.show_snapshots)), Gate::new(THREADS));
    let mut config = fuser::Config::default();
    // fuser passes `Subtype` to fusermount3 only, and a custom option to the kernel as well.
    config.mount_options = vec![
        MountOption::FSName(mounts::source_name(&resolved(&home.dir))),
        MountOption::CUSTOM(format!("subtype={}", mounts::SUBTYPE)),
        MountOption::DefaultPermissions,
    ];
    config
        .mount_options
        .extend(plan.kernel.iter().cloned().chain((plan.open.claim != Claim::Write).then_some(MountOption::RO)));
    config.acl = if plan.allow_other { SessionACL::All } else { SessionACL::Owner };
    config.n_threads = Some(THREADS);
    let adapter = Adapter { space: space.clone(), gate: gate.clone() };
    let session = Session::new(adapter, &plan.mountpoint, &config)
        .context(format_args!("cannot mount at {}", text::show(&plan.mountpoint)))?;
    if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
        session.as_fd().try_clone_to_owned().into_iter().for_each(|device| drop(gate.device.set(device)));
    }
    Ok((session, space))
}

/// Serves a mount to its end. `starter` is the pipe to the process that waits for it to answer.
fn serve(home: Home, plan: MountPlan, starter: Option<&mut Option<PipeWriter>>) -> Result<()> {
    point::check_apart(&home, &plan.mountpoint)?;
    // Until the pool is open there is nothing to save, so a signal may end the wait.
    home.await_shards(&plan.open)?;
    let mut signals = signal_hook::iterator::Signals::new([libc::SIGTERM, libc::SIGINT, libc::SIGHUP])
        .context("cannot handle signals")?;
    let pool = Arc::new(home.open(&plan.open)?);
    let hook = home.config.hook.clone();
    let listener = match control::listen(&home.dir) {
        Err(_) if plan.open.claim != Claim::Write => Ok(None),
        listening => listening.map(Some).context("cannot make the control socket"),
    };
    let started = listener.and_then(|listener| Ok((listener, start_session(&pool, &home, &plan)?)));
    let (listener, (session, space)) = started.inspect_err(|_| drop(pool.close()))?;
    let own = mounts::all().into_iter().rfind(|mount| mount.mountpoint == plan.mountpoint);
    // Only root may raise the kernel's readahead; the daemon's own makes up for most of it.
    own.iter().for_each(|mount| {
        drop(fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), KERNEL_READAHEAD_KIB))
    });
    let Home { dir, secret, .. } = home;
    drop(secret);
    let announce = |activity: Activity| pool.lock.lock().iter().for_each(|lock| lock.announce(&activity));
    announce(Activity::Mounted(text::to_text(plan.mountpoint.as_os_str().as_encoded_bytes())));

    let service = Arc::new(Service {
        space,
        kernel: session.notifier(),
        requests: RwLock::default(),
        mourners: Mutex::default(),
    });
    let (ended, end) = crossbeam_channel::unbounded();
    let signalled = ended.clone();
    spawn("signals", move || signals.forever().for_each(|_| _ = signalled.send(true)))?;
    spawn("session", move || {
        session.run().unwrap_or_else(|error| log::error!("the FUSE session failed: {error}"));
        let _ = ended.send(false);
    })?;
    let accepting = service.clone();
    listener.map(|listener| spawn("control", move || accepting.accept(&listener))).transpose()?;
    let status = pool.known_status();
    if status.state != crate::admin::status::Health::Healthy {
        log::warn!("the pool is {}: {}", crate::admin::status::word(&status.state), status.advice.join("; "));
    }
    if let Some(mut pipe) = starter.and_then(Option::take) {
        journal::detach(&dir);
        let null = fs::OpenOptions::new().read(true).write(true).open("/dev/null").context("cannot open /dev/null")?;
        let _ = (
            rustix::stdio::dup2_stdin(&null),
            rustix::stdio::dup2_stdout(&null),
            rustix::stdio::dup2_stderr(&null),
            pipe.write_all(b"+"),
        );
    }
    let keeper = Keeper::start(&pool, hook)?;

    let by_signal = end.recv() == Ok(true);
    announce(Activity::Closing);
    if by_signal && own.as_ref().is_some_and(point::withdraw) {
        // Files that are still open keep the session alive; they get errors once the pool has closed.
        let _ = end.recv_timeout(Duration::from_millis(500));
    }
    keeper.stop();
    let _no_requests = service.requests.write();
    let _ = fs::remove_file(dir.join(control::SOCKET_FILE));
    let closed = pool.close();
    let last_word = Answer::from(closed.clone().map(|()| Reply::Done));
    service.mourners.lock().iter().for_each(|stream| drop(control::send(stream, &last_word)));
    closed
}

impl Service {
    fn accept(self: &Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let service = self.clone();
            match stream {
                Ok(stream) => drop(spawn("request", move || service.attend(stream))),
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    }

    fn attend(&self, stream: UnixStream) {
        let pool = &self.space.pool;
        // A client that has stopped reading must not hold a job up for ever.
        let _ = stream.set_write_timeout(Some(Duration::from_secs(30)));
        let answer = match control::receive_call(&stream) {
            Err(error) => Answer::Failed(error.to_string()),
            Ok(Call::AwaitExit) => {
                let _ = control::send(&stream, &Answer::Waiting);
                return self.mourners.lock().push(stream);
            }
            Ok(Call::CheckWritable) => Answer::from(pool.set().check_writable().map(|()| Reply::Done)),
            Ok(Call::Execute(request)) => match self.requests.try_read().filter(|_| !pool.stopping.load(SeqCst)) {
                None => Answer::Closing,
                Some(_under_way) => {
                    let listener = |progress: &crate::admin::job::Progress| {
                        control::send(&stream, &Answer::Progress(progress.clone())).is_ok()
                    };
                    let _ = control::send(&stream, &Answer::Waiting);
                    let reply =
                        pool.execute(&request, &listener, Some(&|done| self.space.invalidate(&self.kernel, done)));
                    Answer::from(reply)
                }
            },
        };
        let _ = control::send(&stream, &answer);
    }
}
