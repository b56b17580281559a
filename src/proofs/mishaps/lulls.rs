//! The last changes of a burst are committed soon after it ends, and a trickle is committed no more often for that.

use std::time::Duration;

use super::files::MAIN;
use super::host::Host;
use crate::admin::pool::Pool;
use crate::clock;
use crate::proofs::rig::Setup;

const TICK: Duration = Duration::from_millis(50);

/// Writes after each `gap` for `time`, and returns how often that was committed.
fn write_steadily(host: &Host, pool: &Pool, gap: Duration, time: Duration) -> u64 {
    let mut commits = 0;
    for _ in 0..time.as_millis() / gap.as_millis() {
        host.files.borrow_mut().write(pool, MAIN, 10).unwrap();
        commits += pass(host, pool, gap);
    }
    commits
}

/// Returns how often the writers' changes were committed. The generation would count compaction's commits too.
fn pass(host: &Host, pool: &Pool, time: Duration) -> u64 {
    let mut commits = 0;
    for _ in 0..time.as_millis() / TICK.as_millis() {
        let had_changes = pool.fs().is_untidy();
        host.wait(TICK);
        if had_changes && !pool.fs().is_untidy() {
            commits += 1;
        }
    }
    commits
}

#[test]
fn a_burst_is_committed_within_half_a_second_of_its_end() {
    let (host, pool) = Host::mounted(Setup::rs(2, 1));
    for seconds in [0.05, 1.0, 5.0, 9.0, 6.5, 4.2] {
        write_steadily(&host, &pool, TICK, Duration::from_secs_f64(seconds));
        pass(&host, &pool, Duration::from_millis(450));
        assert!(!pool.fs().is_untidy(), "after a burst of {seconds} s");
    }
}

#[test]
fn a_burst_after_an_fsync_is_committed_as_soon() {
    let (host, pool) = Host::mounted(Setup::rs(2, 1));
    host.files.borrow_mut().store(&pool, 10).unwrap();
    pass(&host, &pool, Duration::from_secs(1));
    write_steadily(&host, &pool, TICK, TICK);
    pass(&host, &pool, Duration::from_millis(450));
    assert!(!pool.fs().is_untidy());
}

#[test]
fn a_trickle_is_committed_no_more_often_than_by_the_clock_alone() {
    for gap_ms in [100, 400, 1000, 2500, 3500, 6000] {
        let (host, pool) = Host::mounted(Setup::rs(2, 1));
        let gap = Duration::from_millis(gap_ms);
        write_steadily(&host, &pool, gap, 3 * gap);
        let began = clock::now();
        let commits = write_steadily(&host, &pool, gap, Duration::from_secs(84));
        // The disks' requests take time too.
        let time = clock::now() - began;
        // A commit is due four seconds after a change, and the next change starts the next wait.
        let by_the_clock = (time.as_millis() as u64).div_ceil(4000u64.next_multiple_of(gap_ms));
        assert!(
            (by_the_clock / 2..=by_the_clock).contains(&commits),
            "{commits} commits in {time:?}, gaps of {gap:?}"
        );
    }
}
