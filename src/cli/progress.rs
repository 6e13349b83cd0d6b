//! A bar on standard error, if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Counts bytes. Once it has been given a total, it shows that and the time left.
pub(super) struct Progress(pub ProgressBar);

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid")
}

impl Progress {
    pub fn new() -> Self {
        let counter = style("{spinner} {binary_bytes}, {binary_bytes_per_sec}, {elapsed}");
        Progress(ProgressBar::no_length().with_style(counter).with_finish(ProgressFinish::AndClear))
    }

    pub fn expect(&self, total: u64) {
        if self.0.length() != Some(total) {
            self.0
                .set_style(style("{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left"));
            self.0.set_length(total);
        }
    }
}
