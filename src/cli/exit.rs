//! Every exit code, and the one that each reply calls for. Those of fsck and scrub follow fsck(8).
//! Scripts depend on them, so they never change.

use crate::admin::request::Reply;
use crate::admin::status::PoolState;

pub const DONE: u8 = 0;
pub const FAILED: u8 = 1;
pub const USAGE: u8 = 2;
const DEGRADED: u8 = 3;
const DATA_LOST: u8 = 4;
const CHECK_REPAIRED: u8 = 1;
const CHECK_DAMAGE_REMAINS: u8 = 4;
pub const CHECK_COULD_NOT_RUN: u8 = 8;
pub const CHECK_USAGE: u8 = 16;

pub fn code_for(reply: &Reply) -> u8 {
    match reply {
        Reply::Status(status) if status.state == PoolState::Degraded => DEGRADED,
        Reply::Status(status) if status.state == PoolState::Failed => DATA_LOST,
        Reply::Checked(report) if report.damage_remains() => CHECK_DAMAGE_REMAINS,
        Reply::Checked(report) if !report.problems.is_empty() => CHECK_REPAIRED,
        _ => DONE,
    }
}
