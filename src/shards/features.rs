//! Adds a feature to the labels of a pool that is in use. No shard is sent data that needs the feature
//! before its own labels name it, so a program that lacks the feature refuses the pool.

use std::collections::BTreeMap;

use super::label::{Feature, Label};
use super::set::ShardSet;
use crate::error::Result;

/// How far a feature has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Spread {
    /// A crash or an absence has left some labels without it.
    Partly,
    /// It is on every shard in service. The others get it when they return.
    Everywhere,
}

/// The features that any label of the pool has.
#[derive(Default)]
pub(super) struct Features(BTreeMap<Feature, Spread>);

impl Features {
    pub fn of(labels: &[&Label]) -> Self {
        let mut features = BTreeMap::new();
        for feature in Feature::ALL {
            let count = labels.iter().filter(|label| label.has(feature)).count();
            if count > 0 {
                let spread = if count == labels.len() {
                    Spread::Everywhere
                } else {
                    Spread::Partly
                };
                features.insert(feature, spread);
            }
        }
        Self(features)
    }

    /// Whether data that needs the feature may be written.
    pub fn allow(&self, feature: Feature) -> bool {
        self.0.get(&feature) == Some(&Spread::Everywhere)
    }
}

impl ShardSet {
    fn gained_features(&self) -> Vec<Feature> {
        self.state.lock().features.0.keys().copied().collect()
    }

    pub fn has_feature(&self, feature: Feature) -> bool {
        self.gained_features().contains(&feature)
    }

    /// The label to write now, but for the shard id.
    pub(super) fn current_label(&self) -> Label {
        let wrapping = self.state.lock().wrapping.clone();
        let label = Label {
            wrapped_key: wrapping.key,
            wrapping: wrapping.number,
            ..self.label.clone()
        };
        self.gained_features().into_iter().fold(label, Label::with)
    }

    /// Returns once the labels of every shard in service have the feature.
    pub fn allow(&self, feature: Feature) -> Result<()> {
        if self.state.lock().features.allow(feature) {
            return Ok(());
        }
        self.check_writable()?;
        // A shard that is on its way back must not be put in service with the labels that it was given a moment ago.
        let _probing = self.probing.lock();
        self.state.lock().features.0.insert(feature, Spread::Partly);
        self.rewrite_labels();
        self.state.lock().features.0.insert(feature, Spread::Everywhere);
        if feature == Feature::Bands {
            self.revise_placement();
        }
        Ok(())
    }

    /// Gives the labels that lack it a feature which others have.
    pub(super) fn even_out_features(&self) -> Result<()> {
        for feature in self.gained_features() {
            self.allow(feature)?;
        }
        Ok(())
    }
}
