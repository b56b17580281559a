//! The `defrag` command: finds what a path stands for, and counts the bytes that move.

use std::sync::atomic::Ordering::Relaxed;

use super::job::Job;
use super::pool::Pool;
use crate::coding::codec::Geometry;
use crate::error::{Error, Result};
use crate::fs::defrag::{Scope, Watch};
use crate::shards::room::column_for;
use crate::text;

struct Metered<'a> {
    job: &'a Job<'a>,
    geometry: Geometry,
}

impl Watch for Metered<'_> {
    fn begin(&self, total_bytes: u64) {
        self.job.begin("defrag", total_bytes);
    }

    fn step(&self, bytes: u64) -> Result<()> {
        self.job.meter.read_bytes.fetch_add(bytes, Relaxed);
        self.job.step(bytes)
    }

    fn wrote(&self, bytes: u64) {
        let on_shards = column_for(self.geometry, bytes) * self.geometry.width() as u64;
        self.job.meter.written_bytes.fetch_add(on_shards, Relaxed);
    }
}

impl Pool {
    pub(super) fn defrag(
        &self,
        clone: Option<&str>,
        snapshot: Option<&str>,
        path: Option<&str>,
        job: &Job,
    ) -> Result<()> {
        let scope = match (clone, snapshot, path) {
            (None, None, None) => Scope::Pool,
            _ => {
                let volume = self.volume_named(clone, snapshot)?;
                let path = text::from_text(path.unwrap_or_default());
                match self.fs.view(volume)?.resolve(&path) {
                    Ok(inode) => Scope::Path(volume, inode),
                    Err(Error::NotFound) => {
                        return Err(Error::Invalid(format!(
                            "there is no /{} in the pool",
                            text::escape(&path)
                        )));
                    }
                    Err(error) => return Err(error),
                }
            }
        };
        job.begin("defrag", 0);
        let geometry = self.set.settings().geometry;
        self.fs.defrag(scope, &Metered { job, geometry })
    }
}
