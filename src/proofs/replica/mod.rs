//! Replication between pools on simulated disks, and short ways to drive it.

mod costs;
mod cuts;
mod hostile;
mod keeping;
mod purges;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use super::model::Node;
use super::rig::{Rig, Setup, new_inode};
use crate::admin::pool::Pool;
use crate::admin::replica::frames::CUT;
use crate::admin::replica::{End, Link, Replicated};
use crate::admin::request::Reply;
use crate::clock::{self, simulated};
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::Cost;
use crate::fs::items::{Inode, InodeNo};
use crate::fs::records::{Family, Maker, VolumeId, VolumeRecord};
use crate::shards::head::Compression;

/// What `replicate` is asked to do, and what happens to its link.
#[derive(Clone, Default)]
pub struct Errand {
    pub clone: Option<String>,
    pub into: Option<String>,
    pub force: bool,
    pub verify: bool,
    /// The link breaks when the source has written so much.
    pub cut_at: Option<u64>,
    /// The source runs on the caller's thread, with its simulated time, and not the destination.
    pub is_source_here: bool,
}

/// A link that breaks after so many bytes.
struct Fragile<'a> {
    socket: &'a UnixStream,
    left_bytes: u64,
}

impl Write for Fragile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self
            .socket
            .write(&bytes[..(bytes.len() as u64).min(self.left_bytes) as usize])?;
        self.left_bytes -= count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn work(pool: &Pool, end: &End, link: Link) -> Result<Replicated> {
    match pool.transfer(end, link, &|_| Flow::GoOn)? {
        Reply::Replicated(done) => Ok(done),
        other => panic!("{other:?}"),
    }
}

fn work_socket(pool: &Pool, end: &End, socket: UnixStream, cut_at: Option<u64>) -> Result<Replicated> {
    let mut output = Fragile {
        socket: &socket,
        left_bytes: cut_at.unwrap_or(u64::MAX),
    };
    let outcome = work(
        pool,
        end,
        Link {
            input: &mut &socket,
            output: &mut output,
        },
    );
    socket.shutdown(Shutdown::Write).unwrap();
    outcome
}

impl Errand {
    pub fn forced() -> Self {
        Self {
            force: true,
            ..Self::default()
        }
    }

    pub fn verified() -> Self {
        Self {
            verify: true,
            ..Self::default()
        }
    }

    pub fn run(&self, from: &Pool, to: &Pool) -> Result<Replicated> {
        let source = End::Source {
            clone: self.clone.clone(),
            verify: self.verify,
            rate: None,
            compression: Compression::Lz4,
        };
        let destination = End::Destination {
            into: self.into.clone(),
            force: self.force,
            rate: None,
        };
        let (one, other) = UnixStream::pair().unwrap();
        let send = || work_socket(from, &source, one, self.cut_at);
        let receive = || work_socket(to, &destination, other, None);
        let now = clock::now();
        let (sent, received) = thread::scope(|scope| {
            if self.is_source_here {
                let received = scope.spawn(move || {
                    simulated::start_at(now);
                    receive()
                });
                (send(), received.join().unwrap())
            } else {
                let sent = scope.spawn(move || {
                    simulated::start_at(now);
                    send()
                });
                let received = receive();
                (sent.join().unwrap(), received)
            }
        });
        match (sent, received) {
            (Ok(sent), Ok(received)) => {
                assert_eq!(
                    (&sent.snapshots, sent.sent_bytes),
                    (&received.snapshots, received.sent_bytes)
                );
                Ok(sent)
            }
            (Err(error), _) if error != Error::Failed(CUT.into()) => Err(error),
            (_, Err(error)) | (Err(error), _) => Err(error),
        }
    }
}

#[track_caller]
pub fn replicate(from: &Pool, to: &Pool) -> Replicated {
    Errand::default().run(from, to).unwrap()
}

pub fn send(pool: &Pool, clone: Option<&str>, snapshot: &str, base: Option<&str>) -> Result<Vec<u8>> {
    let end = End::Send {
        clone: clone.map(String::from),
        snapshot: snapshot.into(),
        base: base.map(String::from),
    };
    let mut stream = Vec::new();
    work(
        pool,
        &end,
        Link {
            input: &mut io::empty(),
            output: &mut stream,
        },
    )?;
    Ok(stream)
}

pub fn receive(pool: &Pool, into: Option<&str>, mut stream: &[u8]) -> Result<Replicated> {
    let end = End::Receive {
        into: into.map(String::from),
        force: false,
    };
    work(
        pool,
        &end,
        Link {
            input: &mut stream,
            output: &mut io::sink(),
        },
    )
}

/// Every file of a volume, with all its attributes.
pub fn portrait(pool: &Pool, volume: VolumeId) -> BTreeMap<InodeNo, (Inode, Node)> {
    let view = pool.fs().view(volume).unwrap();
    let mut files = BTreeMap::new();
    let mut pending = vec![InodeNo::ROOT];
    while let Some(number) = pending.pop() {
        let node = Node::read(&view, number).unwrap();
        pending.extend(node.entries.values());
        files.insert(number, (view.inode(number).unwrap().portable(), node));
    }
    files
}

fn pair() -> [(Rig, Pool); 2] {
    pair_of(Setup::rs(2, 1), Setup::rs(1, 1))
}

fn pair_of(source: Setup, destination: Setup) -> [(Rig, Pool); 2] {
    [Rig::found(source), Rig::found(destination.another_pool())]
}

#[track_caller]
pub fn refused<T: std::fmt::Debug>(outcome: Result<T>, words: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

impl Pool {
    #[track_caller]
    pub(super) fn snap(&self, name: &str) -> VolumeRecord {
        self.fs()
            .create_snapshot(Family::MAIN, name.as_bytes(), Maker::Person)
            .unwrap()
    }

    #[track_caller]
    pub(super) fn snapshot_named(&self, name: &str) -> VolumeId {
        self.volume_named(None, Some(name)).unwrap()
    }

    pub(super) fn snapshot_names(&self) -> Vec<String> {
        let snapshots = self.fs().snapshots(Family::MAIN).into_iter();
        snapshots
            .map(|record| String::from_utf8(record.name).unwrap())
            .collect()
    }

    #[track_caller]
    pub(super) fn make(&self, dir: InodeNo, name: &str, format: u32) -> InodeNo {
        let make = |txn: &mut crate::fs::Txn| txn.make(dir, Some(name.as_bytes()), new_inode(format));
        self.fs().edit(self.fs().main_volume(), Cost::Adds(0), make).unwrap().0
    }

    /// Does what `cp` does, to a new file in the main tree's root.
    #[track_caller]
    pub(super) fn copy(&self, (volume, from): (VolumeId, &str), to: &str) {
        let fs = self.fs();
        let origin = fs.view(volume).unwrap().resolve(from.as_bytes()).unwrap();
        let copy = self.make(InodeNo::ROOT, to, libc::S_IFREG);
        let mut done = 0;
        while let count @ 1.. = fs
            .share((volume, origin, done), (fs.main_volume(), copy, done), u64::MAX)
            .unwrap()
        {
            done += count;
        }
    }

    /// The bytes in use once all deleting is done.
    pub(super) fn settled_bytes(&self) -> u64 {
        self.fs().reap_while(|| true).unwrap();
        self.fs().sync().unwrap();
        self.blocks().totals().live_bytes
    }
}

/// Requires each of the source's snapshots to be at the destination, whose live tree is the newest of them.
#[track_caller]
fn assert_replica(from: &Pool, to: &Pool) {
    let snapshots = from.fs().snapshots(Family::MAIN);
    for record in &snapshots {
        let copy = to.fs().named(Some(Family::MAIN), &record.name).unwrap();
        assert_eq!((copy.created, copy.snapshot), (record.created, record.snapshot));
        assert!(portrait(from, record.id) == portrait(to, copy.id), "{record:?} differs");
    }
    let newest = snapshots.last().unwrap().id;
    assert!(
        portrait(from, newest) == portrait(to, to.fs().main_volume()),
        "the live tree differs"
    );
    assert!(to.fs().partials().is_empty());
    to.fs().sync().unwrap();
    to.assert_clean();
}
