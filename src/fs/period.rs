//! The periods of automatic snapshots, and how many of each are kept. Both are stored with the catalog.

use jiff::Timestamp as Moment;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
    Monthly,
}

/// How many snapshots to keep of each period, in the order of `Period::ALL`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schedule(pub [u32; 4]);

impl Period {
    pub const ALL: [Self; 4] = [Self::Hourly, Self::Daily, Self::Weekly, Self::Monthly];

    /// The name of the snapshot for the period that holds `now`, in UTC.
    pub(super) fn name(self, now: Moment) -> String {
        let pattern = match self {
            Self::Hourly => "auto-hourly-%Y-%m-%dT%H",
            Self::Daily => "auto-daily-%Y-%m-%d",
            Self::Weekly => "auto-weekly-%G-W%V",
            Self::Monthly => "auto-monthly-%Y-%m",
        };
        now.strftime(pattern).to_string()
    }
}
