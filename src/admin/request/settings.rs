//! The requests that change what was chosen at `init`. Neither rewrites any data.

use super::{Dedup, NewSettings, Reply};
use crate::admin::create::{vet_dedup_size, vet_settings};
use crate::admin::open::config::PoolConfig;
use crate::admin::open::home::choose_key_file;
use crate::admin::pool::Pool;
use crate::error::{Dismiss, Error, Result};
use crate::keys::Mask;
use crate::shards::head::Settings;
use crate::shards::probe::Urge;
use crate::text;

const OLD_LABELS: &str = "The pool's key is the same as before. Any earlier passphrase, with a copy of a label from its \
    time, as on a retired disk or in a backup of a shard, still opens all of the pool, even what is written from now on. \
    To shut that out, replicate to a new pool, which has a new key.";

impl NewSettings {
    fn applied_to(self, old: Settings) -> Result<Settings> {
        let dedup_bytes = match self.dedup {
            Some(Dedup::On { chunk_bytes }) => Some(vet_dedup_size(chunk_bytes)?),
            Some(Dedup::Off) => None,
            None => old.dedup_bytes,
        };
        Ok(Settings {
            geometry: old.geometry,
            confirm: self.confirm.unwrap_or(old.confirm),
            compression: self.compression.unwrap_or(old.compression),
            dedup_bytes,
        })
    }
}

impl Pool {
    fn check_could_confirm(&self, settings: Settings) -> Result<()> {
        vet_settings(settings, self.active_count())?;
        let needed = settings.geometry.k() + usize::from(settings.confirm);
        let found = self.set.data_shards_in_service();
        if found < needed {
            return Err(Error::Invalid(format!(
                "--confirm {} would suspend the pool: a write would need {needed} shards, and {} in service",
                settings.confirm,
                text::count_and_verb(found, "shard", "is", "are")
            )));
        }
        Ok(())
    }

    pub(super) fn change_settings(&self, new: NewSettings) -> Result<Reply> {
        let _roles = self.roles.lock();
        let old = self.set.settings();
        let settings = new.applied_to(old)?;
        if settings.confirm > old.confirm {
            self.set.refresh_space();
            self.check_could_confirm(settings)?;
        }
        if settings != old {
            let outcome = self.set.change_settings(settings);
            self.fs.follow_settings();
            outcome?;
        } else if new != NewSettings::default() {
            // The head of an earlier try may have missed its quorum.
            self.set.ensure_published()?;
        }
        Ok(Reply::Settings {
            compression: settings.compression,
            dedup_chunk_bytes: settings.dedup_bytes,
            confirm: settings.confirm,
        })
    }

    pub(super) fn change_passphrase(&self, mask: &Mask) -> Result<Reply> {
        self.set.check_writable()?;
        self.probe(Urge::Prompt);
        let _roles = self.roles.lock();
        self.set.change_passphrase(mask)?;
        let mut lines = vec!["The new passphrase opens the pool. Back it up.".to_owned()];
        for (member, _) in self
            .set
            .members()
            .iter()
            .filter(|(_, health)| health.writable().is_none())
        {
            lines.push(format!(
                "Shard {} is out of service, and keeps its old label until it is back.",
                text::show(&member.location)
            ));
        }
        lines.extend(self.advice_on_key_file());
        lines.push(OLD_LABELS.into());
        Ok(Reply::Advice(lines))
    }

    fn advice_on_key_file(&self) -> Option<String> {
        let dir = self.dir()?;
        let config = PoolConfig::load(dir).ok_because("the passphrase has changed all the same")?;
        let key_file = choose_key_file(dir, &config, None).filter(|path| path.exists())?;
        Some(format!(
            "The key file {} still opens it without one. To need the passphrase, move that file away and take any \
             key_file out of pool.toml.",
            text::show(key_file)
        ))
    }
}
