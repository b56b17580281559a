//! The directories and files that a command makes on its way to a pool or a shard.
//! They are removed again unless the command succeeds, and nothing that was there before is.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::admin::open::config;
use crate::admin::open::secret;
use crate::admin::pool::INDEX_DIR;
use crate::backend::location::{Location, resolved};
use crate::error::{Context, Error, Result};
use crate::keys::Key;
use crate::text;

/// Paths that were made, and are removed again unless the work is kept.
#[derive(Default)]
pub(in crate::admin) struct Scaffold {
    dirs: Vec<PathBuf>,
    contents: Vec<PathBuf>,
}

impl Scaffold {
    pub fn make_dir(&mut self, dir: &Path) -> Result<()> {
        for missing in dir
            .ancestors()
            .take_while(|path| !path.exists())
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            let mode = if missing == dir { 0o700 } else { 0o777 };
            DirBuilder::new()
                .mode(mode)
                .create(missing)
                .context(format_args!("cannot make {}", text::show(missing)))?;
            self.dirs.push(missing.into());
            if let Some(parent) = missing.parent() {
                match fs::File::open(parent).and_then(|parent| parent.sync_all()) {
                    // A folder that may be written and not read cannot be opened for a flush.
                    Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {}
                    flushed => flushed.context(format_args!("cannot flush {}", text::show(parent)))?,
                }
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

    pub(super) fn make_pool_dir(&mut self, dir: &Path, allowed: &[PathBuf]) -> Result<()> {
        self.make_dir(dir)?;
        let (shown, real) = (text::show(dir), resolved(dir));
        for entry in fs::read_dir(dir)
            .context(format_args!("cannot read {shown}"))?
            .flatten()
        {
            let name = entry.file_name();
            let expected =
                name == "lost+found" || allowed.iter().any(|path| resolved(path).starts_with(real.join(&name)));
            if dir.join(config::FILE_NAME).exists() {
                return Err(Error::Invalid(format!("{shown} is already a pool")));
            } else if !expected {
                return Err(Error::Invalid(format!(
                    "{shown} is not empty (it holds {})",
                    text::show(name)
                )));
            }
        }
        self.contents.extend(
            [config::FILE_NAME, INDEX_DIR, "anchor"]
                .map(|name| dir.join(name))
                .into_iter()
                .filter(|path| !path.exists()),
        );
        Ok(())
    }

    pub(super) fn write_key(&mut self, path: &Path, key: &Key) -> Result<()> {
        secret::write_key(path, key).context(format_args!("cannot write the key to {}", text::show(path)))?;
        self.contents.push(path.into());
        Ok(())
    }

    pub fn keep(mut self) {
        (self.dirs, self.contents) = Default::default();
    }
}

impl Drop for Scaffold {
    fn drop(&mut self) {
        self.contents
            .iter()
            .for_each(|path| drop(fs::remove_file(path).or_else(|_| fs::remove_dir_all(path))));
        self.dirs.iter().rev().for_each(|dir| drop(fs::remove_dir(dir)));
    }
}
