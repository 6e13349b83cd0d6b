//! A bar on standard error, if that is a terminal.

use indicatif::{ProgressBar, ProgressStyle};

use crate::volume::Step;

/// Counts bytes. Once it has been given a total, it shows that and the time left.
pub(super) struct Progress(pub ProgressBar);

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid")
}

fn set_total(bar: &ProgressBar, total: Option<u64>) {
    match total {
        Some(total) if bar.length() == Some(total) => {}
        Some(total) => {
            bar.set_length(total);
            bar.set_style(style(
                "{msg}{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left",
            ));
        }
        None => {
            bar.set_style(style(
                "{msg}{spinner} {binary_bytes}, {binary_bytes_per_sec}, {elapsed}",
            ));
            bar.unset_length();
        }
    }
}

impl Progress {
    pub fn new() -> Self {
        let bar = ProgressBar::no_length();
        set_total(&bar, None);
        Progress(bar)
    }

    pub fn expect(&self, total: u64) {
        set_total(&self.0, Some(total));
    }

    /// Works the total out beside the work itself, if anyone is watching.
    pub fn expect_later(&self, measure: impl FnOnce() -> Option<u64> + Send + 'static) {
        let bar = self.0.downgrade();
        let work = move || {
            if let Some((total, bar)) =
                measure().zip(bar.upgrade()).filter(|(_, bar)| !bar.is_finished())
            {
                set_total(&bar, Some(total));
            }
        };
        if !self.0.is_hidden() {
            let _ = std::thread::Builder::new().spawn(work);
        }
    }

    pub fn follow(&self, step: Step) {
        match step {
            Step::Begin(pass, total) => {
                self.0.reset();
                self.0.set_message(format!("{pass} "));
                set_total(&self.0, total);
            }
            Step::Done(bytes) => self.0.inc(bytes),
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
