//! Errors that pass: `eio.c` fails a shard's system calls on demand, and leaves its files as they are.

use std::fs;
use std::os::unix::fs::symlink;

use crate::rig::Rig;

/// What fails. Each applies to the files whose paths hold its text, so `""` means all of them.
pub enum Failure<'a> {
    Reads(&'a str),
    OneRead(&'a str),
    /// Reads wait until the failure ends, and then go on.
    HeldReads(&'a str),
    /// Writes and flushes.
    Writes(&'a str),
}

impl Rig {
    /// Loads the injector into every command started from now on.
    pub fn with_eio(mut self) -> Self {
        fs::write(self.path("eio.c"), include_str!("eio.c")).unwrap();
        self.sh("cc -shared -fPIC -o eio.so eio.c -ldl");
        let root = self.path("").canonicalize().unwrap();
        self.set_env("LD_PRELOAD", root.join("eio.so"));
        self.set_env("EIO_ROOT", root);
        self
    }

    /// Starts a failure below one of the rig's directories.
    pub fn begin_failure(&self, dir: &str, failure: Failure<'_>) {
        let rule = match failure {
            Failure::Reads(part) => format!("r{part}"),
            Failure::OneRead(part) => format!("1{part}"),
            Failure::HeldReads(part) => format!("h{part}"),
            Failure::Writes(part) => format!("w{part}"),
        };
        symlink(rule, self.path(format!("{dir}.eio"))).unwrap();
    }

    pub fn end_failure(&self, dir: &str) {
        self.sh(&format!("rm -f {dir}.eio"));
    }

    /// Whether any call has met a failure there.
    pub fn met_failure(&self, dir: &str) -> bool {
        self.path(format!("{dir}.hit")).is_symlink()
    }
}
