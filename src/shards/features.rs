//! Adds a feature to the labels of a pool that is in use. No shard is sent data that needs the feature
//! before its own labels name it, so a program that lacks the feature refuses the pool.

use super::label::Label;
use super::set::ShardSet;
use crate::error::Result;

/// How far a feature has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Spread {
    #[default]
    Nowhere,
    /// A crash or an absence has left some labels without it.
    Partly,
    /// It is on every shard in service. The others get it when they return.
    Everywhere,
}

impl Spread {
    pub fn of_file_flags<'a>(labels: impl Iterator<Item = &'a Label>) -> Self {
        labels
            .map(|label| {
                if label.has_file_flags() {
                    Self::Everywhere
                } else {
                    Self::Nowhere
                }
            })
            .collect()
    }
}

impl FromIterator<Spread> for Spread {
    fn from_iter<T: IntoIterator<Item = Spread>>(parts: T) -> Self {
        parts
            .into_iter()
            .reduce(|a, b| if a == b { a } else { Self::Partly })
            .unwrap_or_default()
    }
}

impl ShardSet {
    /// The label to write now, but for the shard id.
    pub(super) fn current_label(&self) -> Label {
        match self.state.lock().file_flags {
            Spread::Nowhere => self.label.clone(),
            Spread::Partly | Spread::Everywhere => self.label.clone().with_file_flags(),
        }
    }

    /// Returns once the labels of every shard in service allow file flags.
    pub fn allow_file_flags(&self) -> Result<()> {
        if self.state.lock().file_flags == Spread::Everywhere {
            return Ok(());
        }
        self.check_writable()?;
        // A shard that is on its way back must not be put in service with the labels that it was given a moment ago.
        let _probing = self.probing.lock();
        self.state.lock().file_flags = Spread::Partly;
        for (member, health) in self.members() {
            if let Some(disk) = health.writable()
                && let Err(error) = self.write_labels(disk, member.id)
            {
                self.fail(member.slot, &error);
            }
        }
        self.state.lock().file_flags = Spread::Everywhere;
        Ok(())
    }

    /// Gives the labels that lack it a feature which others have.
    pub fn even_out_features(&self) -> Result<()> {
        if self.state.lock().file_flags == Spread::Partly {
            self.allow_file_flags()?;
        }
        Ok(())
    }
}
