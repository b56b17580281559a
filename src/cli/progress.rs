//! Shows a long job's progress and time left, on a terminal only.

use std::io::IsTerminal;

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::admin::job::{Listener, Progress};

const TEMPLATE: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {binary_bytes_per_sec}, {eta} left";

/// Runs `work`, which reports to the listener that it is given.
pub fn shown<T>(work: impl FnOnce(Listener) -> T) -> T {
    let (bar, terminal) = (Mutex::new(None), std::io::stderr().is_terminal());
    let new_bar = || {
        ProgressBar::new(0).with_style(
            ProgressStyle::with_template(TEMPLATE)
                .unwrap_or_else(|_| ProgressStyle::default_bar())
                .progress_chars("=> "),
        )
    };
    let outcome = work(&|progress: &Progress| {
        if terminal {
            let mut bar = bar.lock();
            let bar = bar.get_or_insert_with(new_bar);
            if bar.message() != progress.task {
                bar.reset();
                bar.set_message(progress.task.clone());
            }
            bar.set_length(progress.total_bytes);
            bar.set_position(progress.done_bytes);
        }
        true
    });
    bar.into_inner().iter().for_each(ProgressBar::finish_and_clear);
    outcome
}
