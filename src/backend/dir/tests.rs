//! A directory shard calls a file absent only when the claimed shard says so, and forgets no failure.

use std::fs;
use std::io::ErrorKind::{self, IsADirectory, NotConnected, NotFound, Other};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::DirBackend;
use crate::backend::{Backend, Claim, LABEL_FILES};

const FILE: &str = "segments/0000/first";

/// A labelled shard at `disk`, claimed for writing, that holds a head and `FILE`.
struct Shard {
    scratch: tempfile::TempDir,
    backend: DirBackend,
}

impl Shard {
    fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        fs::create_dir(scratch.path().join("disk")).unwrap();
        let backend = DirBackend::new(scratch.path().join("disk"));
        backend.claim(Claim::Write).unwrap();
        for name in ["label", "label.copy", "head"] {
            backend.put(name, name.as_bytes()).unwrap();
        }
        backend.write(FILE, 0, b"data").unwrap();
        backend.flush(FILE).unwrap();
        backend.evict(FILE);
        Self { scratch, backend }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Leaves a bare mount point.
    fn unplug(&self) {
        fs::rename(self.path("disk"), self.path("away")).unwrap();
        fs::create_dir(self.path("disk")).unwrap();
    }

    /// Fails if anything was written to the mount point.
    fn plug(&self) {
        fs::remove_dir(self.path("disk")).unwrap();
        fs::rename(self.path("away"), self.path("disk")).unwrap();
    }

    /// Makes every system call on a name fail, with ELOOP.
    fn spoil(&self, name: &str) {
        fs::remove_file(self.path("disk").join(name)).unwrap();
        symlink(name, self.path("disk").join(name)).unwrap();
    }

    fn read(&self, name: &str) -> std::io::Result<usize> {
        self.backend.read(name, 0, &mut [0; 10])
    }

    #[track_caller]
    fn expect_no_answer(&self) {
        fails(self.read(FILE), NotConnected);
        fails(self.backend.write(FILE, 0, b"new"), NotConnected);
        fails(self.backend.flush(FILE), NotConnected);
        fails(self.backend.put("head", b"new"), NotConnected);
        fails(self.backend.put("label", b"new"), NotConnected);
        fails(self.backend.list(), NotConnected);
        fails(self.backend.remove(FILE), NotConnected);
        fails(self.backend.space(), NotConnected);
    }
}

#[track_caller]
fn fails<T>(result: std::io::Result<T>, kind: ErrorKind) {
    let error = result.err().expect("the call should have failed");
    assert_eq!(error.kind(), kind, "{error}");
}

#[test]
fn the_right_shard_says_what_is_absent() {
    let shard = Shard::new();
    fails(shard.backend.get("other", 10), NotFound);
    fails(shard.read("segments/0001/other"), NotFound);
    fails(shard.backend.flush("segments/0001/other"), NotFound);
    assert_eq!(shard.read(FILE).unwrap(), 4);
    shard.backend.remove(FILE).unwrap();
    fails(shard.backend.flush(FILE), NotFound);
    let mut names = shard.backend.list().unwrap();
    names.sort();
    assert_eq!(names, ["head", "label", "label.copy"]);
}

#[test]
fn a_bare_mount_point_says_only_that_it_has_no_label() {
    let shard = Shard::new();
    shard.unplug();
    shard.expect_no_answer();
    for backend in [&shard.backend, &DirBackend::new(shard.path("disk"))] {
        fails(backend.get("label", 10), NotFound);
        fails(backend.get("head", 10), NotConnected);
    }
    shard.plug();
    assert_eq!(shard.read(FILE).unwrap(), 4);
}

#[test]
fn a_missing_directory_gives_no_answer() {
    let shard = Shard::new();
    fs::remove_dir_all(shard.path("disk")).unwrap();
    shard.expect_no_answer();
    fails(shard.backend.get("label", 10), NotConnected);
    fails(shard.backend.claim(Claim::Write), NotConnected);
    fails(DirBackend::new(shard.path("disk")).list(), NotConnected);
}

#[test]
fn another_shard_at_the_path_does_not_answer_for_this_one() {
    let shard = Shard::new();
    let other = Shard::new();
    shard.unplug();
    fs::rename(other.path("disk"), shard.path("disk")).unwrap();
    shard.expect_no_answer();
}

#[test]
fn a_claim_of_the_mount_point_does_not_pass_to_the_disk() {
    let shard = Shard::new();
    shard.unplug();
    shard.backend.claim(Claim::Write).unwrap();
    fails(shard.read(FILE), NotConnected);
    fails(shard.backend.write(FILE, 0, b"new"), NotConnected);
    fails(shard.backend.put("head", b"new"), NotConnected);
    shard.plug();
    shard.expect_no_answer();
    assert_eq!(shard.backend.get("head", 10).unwrap(), b"head");
}

#[test]
fn a_claim_fails_when_no_label_answers() {
    let shard = Shard::new();
    for name in LABEL_FILES {
        shard.spoil(name);
    }
    fails(shard.backend.claim(Claim::Peek), NotConnected);
    fails(shard.backend.claim(Claim::Read), NotConnected);
    shard.unplug();
    fails(shard.read(FILE), NotConnected);
    fails(shard.backend.list(), NotConnected);
    fails(shard.backend.write(FILE, 0, b"new"), ErrorKind::Other);
    fails(shard.backend.put("label", b"new"), ErrorKind::Other);
}

#[test]
fn only_a_reader_goes_on_without_the_lock_on_the_label() {
    let shard = Shard::new();
    fs::remove_file(shard.path("disk/label")).unwrap();
    shard.backend.claim(Claim::Write).unwrap();
    fs::create_dir(shard.path("disk/label")).unwrap();
    fails(shard.backend.claim(Claim::Write), IsADirectory);
    fs::remove_dir(shard.path("disk/label")).unwrap();
    symlink("label", shard.path("disk/label")).unwrap();
    shard.backend.claim(Claim::Read).unwrap();
    assert_eq!(shard.read(FILE).unwrap(), 4);
}

#[test]
fn a_written_file_that_has_vanished_fails_its_flush() {
    let flushed = Shard::new();
    fs::remove_file(flushed.path("disk").join(FILE)).unwrap();
    fails(flushed.backend.flush(FILE), Other);

    let moved = Shard::new();
    moved.backend.write(FILE, 4, b"more").unwrap();
    fs::rename(moved.path("disk/segments"), moved.path("elsewhere")).unwrap();
    fails(moved.backend.flush(FILE), Other);
}

#[test]
fn a_failed_flush_fails_again_until_the_next_claim() {
    let shard = Shard::new();
    shard.backend.write(FILE, 4, b"more").unwrap();
    shard.unplug();
    fails(shard.backend.flush(FILE), NotConnected);
    shard.plug();
    fails(shard.backend.flush(FILE), Other);
    shard.backend.write(FILE, 8, b"later").unwrap();
    fails(shard.backend.flush(FILE), Other);
    shard.backend.claim(Claim::Write).unwrap();
    shard.backend.flush(FILE).unwrap();
}

#[test]
fn a_failed_write_fails_the_flush() {
    let shard = Shard::new();
    shard.backend.write(FILE, i64::MAX as u64, b"too far").unwrap_err();
    fails(shard.backend.flush(FILE), Other);
}

#[test]
fn a_disk_that_comes_and_goes_never_seems_to_lack_a_file() {
    let shard = Shard::new();
    let done = AtomicBool::new(false);
    fs::create_dir(shard.path("bare")).unwrap();
    let cwd = rustix::fs::CWD;
    let exchange = rustix::fs::RenameFlags::EXCHANGE;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..5000 {
                rustix::fs::renameat_with(cwd, shard.path("disk"), cwd, shard.path("bare"), exchange).unwrap();
            }
            done.store(true, SeqCst);
        });
        while !done.load(SeqCst) {
            shard.backend.evict(FILE);
            let listed = shard.backend.list().map(|names| names.len());
            for outcome in [
                listed,
                shard.read(FILE),
                shard.backend.get("head", 10).map(|bytes| bytes.len()),
            ] {
                match outcome {
                    Ok(count) => assert_eq!(count, 4),
                    failure => fails(failure, NotConnected),
                }
            }
        }
    });
}

#[test]
fn removing_a_folder_disturbs_neither_a_write_nor_a_listing() {
    let shard = Shard::new();
    std::thread::scope(|scope| {
        let churn = |name: &'static str| {
            let backend = &shard.backend;
            scope.spawn(move || {
                for _ in 0..300 {
                    backend.write(name, 0, b"").unwrap();
                    backend.remove(name).unwrap();
                }
            })
        };
        let threads = [churn("segments/0001/a"), churn("segments/0001/b")];
        while !threads.iter().all(|thread| thread.is_finished()) {
            assert!(shard.backend.list().unwrap().iter().any(|name| name == FILE));
        }
    });
}

#[test]
fn an_eviction_that_cannot_be_made_at_once_precedes_the_next_read() {
    let shard = Shard::new();
    let is_cached = |offset| {
        let file = fs::File::open(shard.path("disk").join(FILE)).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        let mut byte = [0];
        let buffers = &mut [std::io::IoSliceMut::new(&mut byte)];
        let read = rustix::io::preadv2(&file, buffers, offset, rustix::io::ReadWriteFlags::NOWAIT);
        read != Err(rustix::io::Errno::AGAIN)
    };
    let cache_a_page_at = |offset| {
        shard.backend.write(FILE, offset, &[1; 4096]).unwrap();
        shard.backend.flush(FILE).unwrap();
        assert!(is_cached(offset));
    };
    cache_a_page_at(4 << 20);
    shard.backend.evict(FILE);
    if is_cached(4 << 20) {
        eprintln!("SKIPPED: the filesystem of the temporary directory does not show evictions");
        return;
    }
    cache_a_page_at(8 << 20);
    shard.unplug();
    shard.backend.evict(FILE);
    shard.plug();
    shard.read(FILE).unwrap();
    assert!(!is_cached(8 << 20));
}
