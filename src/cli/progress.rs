//! A progress bar on standard error, shown only on a terminal and only once the work has taken a while.

use std::io::IsTerminal;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::progress::Reporter;

const PATIENCE: Duration = Duration::from_millis(400);
const TICK: Duration = Duration::from_millis(100);

/// Runs `work` with a reporter that draws the bar, and clears it afterwards.
pub(super) fn with_bar<T>(work: impl FnOnce(Reporter) -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work(Reporter::default());
    }
    let style = ProgressStyle::with_template("{spinner} {msg:22} [{bar:30}] {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::hidden().with_style(style.progress_chars("=> "));
    let (finished, waiting) = mpsc::channel::<()>();
    let drawn = bar.clone();
    let reporter = Reporter::default().heard_by(move |progress| {
        bar.set_message(progress.stage);
        bar.set_length(progress.total as u64);
        bar.set_position(progress.done as u64);
    });
    std::thread::scope(|scope| {
        scope.spawn(move || {
            if waiting.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                drawn.set_draw_target(ProgressDrawTarget::stderr());
                while waiting.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                    drawn.tick();
                }
                drawn.finish_and_clear();
            }
        });
        let _finished = finished;
        work(reporter)
    })
}
