//! The directories and files that a command makes on its way to a pool or a shard.
//! They are removed again unless the command succeeds, and nothing that was there before is.

use std::fs::{self, DirBuilder, DirEntry, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::admin::open::{anchor, config, secret};
use crate::admin::pool::INDEX_DIR;
use crate::backend::location::{Location, resolved};
use crate::error::{Context, Dismiss, Error, Result};
use crate::keys::Key;
use crate::text;

/// Paths that were made, and are removed again unless the work is kept.
#[derive(Default)]
pub(in crate::admin) struct Scaffold {
    dirs: Vec<PathBuf>,
    contents: Vec<PathBuf>,
}

impl Scaffold {
    /// Makes a private directory durably, with any that are missing above it.
    fn make_dir(&mut self, dir: &Path) -> Result<()> {
        let missing_dirs: Vec<_> = dir.ancestors().take_while(|path| !path.exists()).collect();
        for missing in missing_dirs.into_iter().rev() {
            let mode = if missing == dir { 0o700 } else { 0o777 };
            DirBuilder::new()
                .mode(mode)
                .create(missing)
                .context(format_args!("cannot make {}", text::show(missing)))?;
            self.dirs.push(missing.into());
            if let Some(parent) = missing.parent() {
                flush_dir(parent)?;
            }
        }
        Ok(())
    }

    pub fn make_shard_dir(&mut self, location: &Location) -> Result<()> {
        if let Location::Dir(dir) = location {
            self.make_dir(dir)
        } else {
            Ok(())
        }
    }

    /// Makes a pool's directory, or accepts one that holds nothing but the way to the `allowed` paths.
    pub(super) fn make_pool_dir(&mut self, dir: &Path, allowed: &[&Path]) -> Result<()> {
        self.make_dir(dir)?;
        let listing = fs::read_dir(dir).context(format_args!("cannot read {}", text::show(dir)))?;
        check_unused(dir, listing, allowed)?;
        for name in [config::FILE_NAME, INDEX_DIR, anchor::FILE_NAME] {
            let path = dir.join(name);
            if !path.exists() {
                self.contents.push(path);
            }
        }
        Ok(())
    }

    pub(super) fn write_key(&mut self, path: &Path, key: &Key) -> Result<()> {
        secret::write_key(path, key).context(format_args!("cannot write the key to {}", text::show(path)))?;
        self.contents.push(path.into());
        Ok(())
    }

    pub fn keep(mut self) {
        self.dirs.clear();
        self.contents.clear();
    }
}

impl Drop for Scaffold {
    fn drop(&mut self) {
        for path in &self.contents {
            // The index is a directory.
            if fs::remove_file(path).is_err() {
                fs::remove_dir_all(path).ignore_because("it was never made, or the next try names it as in the way");
            }
        }
        for dir in self.dirs.iter().rev() {
            fs::remove_dir(dir).ignore_because("a directory that something else has filled must stay");
        }
    }
}

fn flush_dir(dir: &Path) -> Result<()> {
    match File::open(dir).and_then(|dir| dir.sync_all()) {
        // A folder that may be written and not read cannot be opened for a flush.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        flushed => flushed.context(format_args!("cannot flush {}", text::show(dir))),
    }
}

/// Fails if the listing of `dir` shows a pool, or anything that does not lead to an `allowed` path.
fn check_unused(dir: &Path, listing: impl Iterator<Item = io::Result<DirEntry>>, allowed: &[&Path]) -> Result<()> {
    let shown = text::show(dir);
    let real = resolved(dir);
    for entry in listing {
        let name = entry.context(format_args!("cannot read {shown}"))?.file_name();
        if dir.join(config::FILE_NAME).exists() {
            return Err(Error::Invalid(format!("{shown} is already a pool")));
        }
        let is_expected =
            name == "lost+found" || allowed.iter().any(|path| resolved(path).starts_with(real.join(&name)));
        if !is_expected {
            return Err(Error::Invalid(format!(
                "{shown} is not empty (it holds {})",
                text::show(name)
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_that_cannot_be_listed_does_not_pass_for_an_empty_directory() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join(config::FILE_NAME), "").unwrap();
        let listing = [Err(io::Error::from_raw_os_error(libc::EIO))];
        let refusal = check_unused(dir.path(), listing.into_iter(), &[]).unwrap_err();
        assert!(refusal.to_string().contains("cannot read"), "{refusal}");
    }
}
