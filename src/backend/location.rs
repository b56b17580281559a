//! Where a shard is: a directory or an S3 prefix, as the user typed it, made absolute.
//! Links are kept as typed, and followed only to compare two places.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

use super::Backend;
use super::dir::DirBackend;
use super::s3::{self, Address, S3Backend};
use crate::error::{Context, Dismiss, Error, Result};
use crate::text;

const RESOLVE_TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Dir(PathBuf),
    S3(Address),
}

/// Makes the backend for a location, given the shard timeout. Tests supply their own.
pub type Connector = Arc<dyn Fn(&Location, Duration) -> io::Result<Arc<dyn Backend>> + Send + Sync>;

/// The connector for real directories and stores.
pub fn real_connector() -> Connector {
    Arc::new(|location, timeout| match location {
        Location::Dir(path) => Ok(Arc::new(DirBackend::new(path.clone()))),
        Location::S3(address) => Ok(Arc::new(S3Backend::open(address, timeout)?)),
    })
}

/// Makes a path absolute and drops `.` and trailing slashes. Links are kept as typed.
pub fn absolute(path: impl AsRef<OsStr>) -> Result<PathBuf> {
    let path = path.as_ref();
    Ok(std::path::absolute(path)
        .context(format_args!("bad path \"{}\"", text::show(path)))?
        .components()
        .collect())
}

impl Location {
    pub fn parse(typed: &OsStr) -> Result<Self> {
        match typed.to_str() {
            Some(url) if url.starts_with("s3://") => Address::parse(url).map(Self::S3).map_err(Error::Invalid),
            _ => absolute(typed).map(Self::Dir),
        }
    }

    pub fn parse_all(typed: &[impl AsRef<OsStr>]) -> Result<Vec<Self>> {
        typed.iter().map(|one| Self::parse(one.as_ref())).collect()
    }

    /// The form in which a new shard is recorded: it leads to the same store in a process without this environment.
    pub fn pinned(&self) -> Result<Self> {
        match self {
            Self::Dir(_) => Ok(self.clone()),
            Self::S3(address) => s3::pin(address).map(Self::S3).map_err(Error::Invalid),
        }
    }

    /// The location for a shard that joins a pool whose shards are at `recorded`. A place that the pool knows
    /// keeps its recorded form, or pinning would make two places of one.
    pub fn as_joining(&self, recorded: &[Self]) -> Result<Self> {
        let pinned = self.pinned()?;
        let is_meant = |known: &&Self| match (known, &pinned) {
            (Self::S3(known), Self::S3(joining)) => known.agrees_with(joining),
            _ => false,
        };
        Ok(recorded.iter().find(is_meant).unwrap_or(&pinned).clone())
    }

    pub fn to_os_string(&self) -> OsString {
        match self {
            Self::Dir(path) => path.clone().into(),
            Self::S3(address) => address.to_string().into(),
        }
    }

    /// The lossless text form, for JSON and for the head.
    pub fn to_text(&self) -> String {
        text::from_os_str(&self.to_os_string())
    }

    /// Whether the two are one place, or one lies inside the other.
    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Dir(a), Self::Dir(b)) => {
                let a = resolved_shard(a);
                let b = resolved_shard(b);
                a.starts_with(&b) || b.starts_with(&a)
            }
            (Self::S3(a), Self::S3(b)) => a.same_place(b),
            _ => false,
        }
    }
}

/// Follows the links in as much of the path as exists.
pub fn resolved(path: &Path) -> PathBuf {
    for base in path.ancestors() {
        // What cannot be looked up, usually because it does not exist yet, is kept as it is written.
        if let Ok(real) = base.canonicalize()
            && let Ok(rest) = path.strip_prefix(base)
        {
            return real.join(rest).components().collect();
        }
    }
    as_written(path)
}

fn as_written(path: &Path) -> PathBuf {
    path.components().collect()
}

/// [`resolved`] for a shard, whose disk may hang. A path that does not resolve in time is taken as it is written.
/// It uses a thread, so it must not be called before a fork.
pub fn resolved_shard(path: &Path) -> PathBuf {
    static HUNG: Mutex<Vec<(PathBuf, JoinHandle<()>)>> = Mutex::new(Vec::new());
    HUNG.lock().retain(|(_, thread)| !thread.is_finished());
    if HUNG.lock().iter().any(|(hung, _)| hung == path) {
        return as_written(path);
    }
    let (sender, reply) = crossbeam_channel::bounded(1);
    let own = path.to_owned();
    let spawned = thread::Builder::new().name("resolve".into()).spawn(move || {
        sender
            .send(resolved(&own))
            .ignore_because("the path has been taken as it is written");
    });
    let Some(thread) = spawned.ok_because("the path is resolved without a deadline instead") else {
        return resolved(path);
    };
    let Some(real) = reply
        .recv_timeout(RESOLVE_TIME)
        .ok_because("the path is taken as it is written")
    else {
        HUNG.lock().push((path.into(), thread));
        return as_written(path);
    };
    real
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::show(self.to_os_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Location {
        Location::parse(format!("s3://{text}").as_ref()).unwrap()
    }

    #[test]
    fn a_joining_shard_keeps_its_recorded_form_only_if_nothing_was_changed() {
        let known = "b/p?endpoint=http://one&region=r";
        for (typed, meant) in [
            ("b/p/?region=r&endpoint=http://one/", Some(known)),
            ("b/p?endpoint=http://two&region=r", None),
            ("b/p?endpoint=http://one&region=s", None),
            ("b/p?endpoint=http://one&region=r&fencing=off", None),
            ("b/p?endpoint=http://one&region=r&credentials=/file", None),
            ("b/p/q?endpoint=http://one&region=r", None),
        ] {
            assert_eq!(
                parse(typed).as_joining(&[parse(known)]).unwrap(),
                parse(meant.unwrap_or(typed))
            );
        }
        let without_region = [parse("b/p?endpoint=http://one")];
        assert_eq!(parse(known).as_joining(&without_region).unwrap(), without_region[0]);
    }
}
