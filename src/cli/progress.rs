//! Shows a long job's progress and time left, on a terminal only.
//! The bar appears at the first report, and is gone before the command prints its outcome.

use std::io::{self, IsTerminal};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::admin::job::{Listener, Progress};
use crate::error::Dismiss;
use crate::flow::Flow;

const TEMPLATE: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {binary_bytes_per_sec}, {eta} left";

/// Runs `work`, which reports to the listener that it is given. That listener never stops a job.
pub fn shown<T>(work: impl FnOnce(Listener) -> T) -> T {
    let bar = Mutex::new(None);
    let is_terminal = io::stderr().is_terminal();
    let outcome = work(&|progress: &Progress| {
        if is_terminal {
            update(bar.lock().get_or_insert_with(new_bar), progress);
        }
        Flow::GoOn
    });
    if let Some(bar) = bar.into_inner() {
        bar.finish_and_clear();
    }
    outcome
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE)
        .ok_because("the default bar shows progress too")
        .unwrap_or_else(ProgressStyle::default_bar);
    ProgressBar::new(0).with_style(style.progress_chars("=> "))
}

fn update(bar: &ProgressBar, progress: &Progress) {
    if bar.message() != progress.task {
        bar.reset();
        bar.set_message(progress.task.clone());
    }
    bar.set_length(progress.total_bytes);
    bar.set_position(progress.done_bytes);
}
