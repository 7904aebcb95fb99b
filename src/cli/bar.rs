//! A progress bar that appears only once the work has proved long.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use spc::Progress;

/// Work that ends sooner than this never shows a bar.
const PATIENCE: Duration = Duration::from_millis(250);

/// The progress bar on standard error. Dropping it clears it.
pub struct Bar(ProgressBar);

impl Bar {
    /// The bar, and the listener that moves it. Logs and quiet runs get none.
    pub fn new(is_quiet: bool) -> (Self, Progress) {
        let style = ProgressStyle::with_template("{msg:<9} {wide_bar} {percent:>3}%").expect("the template is valid");
        let bar = ProgressBar::hidden().with_style(style);
        if is_quiet || !io::stderr().is_terminal() {
            return (Self(bar), Progress::default());
        }
        let start = Instant::now();
        let shown = bar.clone();
        let listener = move |stage: &str, done, total| {
            if start.elapsed() >= PATIENCE {
                shown.update(|state| {
                    state.set_len(total);
                    state.set_pos(done);
                });
                if shown.is_hidden() {
                    shown.set_draw_target(ProgressDrawTarget::stderr());
                }
                shown.set_message(stage.to_owned());
            }
        };
        (Self(bar), Progress::new(listener))
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
