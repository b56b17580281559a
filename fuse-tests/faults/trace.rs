//! Runs a script under strace, and reads back its calls on the rig's files, in order.
//! One call is before another only if it returned before the other began.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::rig::Rig;

const TRACED: &str = "openat,?mkdir,mkdirat,write,pwrite64,fsync,fdatasync,?rename,?renameat,renameat2,fadvise64";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    MakeDir,
    Create,
    Write,
    Flush,
    Rename { from: PathBuf },
    Evict,
}

/// A system call that succeeded.
#[derive(Clone, Debug)]
pub struct Call {
    pub action: Action,
    /// Relative to the rig, whose own directory is the empty path.
    pub path: PathBuf,
    pub thread: u32,
    /// Line numbers in the trace.
    pub began: usize,
    pub ended: usize,
}

/// The paths in a call's arguments. strace shows a descriptor as `3</path>`, and a name is relative to the one before.
fn paths(arguments: &str, root: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    let mut base = None;
    for argument in arguments.split(", ") {
        if let Some(name) = argument.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            paths.push(base.take().unwrap_or(root).join(name));
        } else if let Some((_, rest)) = argument.split_once('<') {
            base = rest.split_once('>').map(|(path, _)| Path::new(path));
        }
    }
    if let Some(path) = base {
        paths.push(path.into());
    }
    paths
}

/// Reads `name(arguments) = result`.
fn parse(text: &str, root: &Path) -> Option<(Action, PathBuf)> {
    let (call, result) = text.rsplit_once(" = ")?;
    let (name, arguments) = call.trim_end().strip_suffix(')')?.split_once('(')?;
    if result.starts_with(['-', '?']) {
        return None;
    }
    let paths = paths(arguments, root);
    let path = |index: usize| Some(paths.get(index)?.strip_prefix(root).ok()?.to_owned());
    match name {
        "mkdir" | "mkdirat" => Some((Action::MakeDir, path(0)?)),
        "openat" if arguments.contains("O_CREAT") => Some((Action::Create, path(0)?)),
        "write" | "pwrite64" => Some((Action::Write, path(0)?)),
        "fsync" | "fdatasync" => Some((Action::Flush, path(0)?)),
        "rename" | "renameat" | "renameat2" => Some((Action::Rename { from: path(0)? }, path(1)?)),
        "fadvise64" if arguments.contains("DONTNEED") => Some((Action::Evict, path(0)?)),
        _ => None,
    }
}

impl Rig {
    /// Runs a script that must succeed, and leave no daemon behind.
    #[track_caller]
    pub fn trace(&self, script: &str) -> Vec<Call> {
        fs::write(self.path("script"), script).unwrap();
        // A failed script may leave a daemon, for which strace would wait.
        fs::write(
            self.path("traced"),
            "bash -eu script || { shardfs unmount mnt; exit 1; }",
        )
        .unwrap();
        self.sh(&format!(
            "strace -f --seccomp-bpf -y -qq -s 0 -e signal=none -e 'trace={TRACED}' -o trace bash traced"
        ));
        let root = self.path("").canonicalize().unwrap();
        let mut calls = Vec::new();
        let mut unfinished = HashMap::new();
        for (ended, line) in fs::read_to_string(self.path("trace")).unwrap().lines().enumerate() {
            let (thread, text) = line.split_once(' ').unwrap();
            let thread: u32 = thread.parse().unwrap();
            let text = text.trim_start();
            if let Some(start) = text.strip_suffix(" <unfinished ...>") {
                unfinished.insert(thread, (ended, start));
                continue;
            }
            let (began, whole) = match text.split_once(" resumed>") {
                Some((_, rest)) => {
                    let (began, start) = unfinished.remove(&thread).unwrap();
                    (began, format!("{start}{rest}"))
                }
                None => (ended, text.to_owned()),
            };
            if let Some((action, path)) = parse(&whole, &root) {
                calls.push(Call {
                    action,
                    path,
                    thread,
                    began,
                    ended,
                });
            }
        }
        calls
    }
}
