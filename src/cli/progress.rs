//! Progress bars for long commands. They are drawn on standard error, only if it is a terminal,
//! and vanish when dropped.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use crate::util::progress::Progress;

/// Counts bytes. Without a total it shows only the count and the rate.
pub fn bytes(message: &str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{msg} [{wide_bar}] {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left",
        None => "{spinner} {msg} {bytes}, {bytes_per_sec}",
    };
    start(message, total, template)
}

/// For a wait whose length is unknown.
pub fn spinner(message: &str) -> ProgressBar {
    start(message, None, "{spinner} {msg} ({elapsed})")
}

fn start(message: &str, total: Option<u64>, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = total
        .map_or_else(ProgressBar::no_length, ProgressBar::new)
        .with_style(style.progress_chars("=> "))
        .with_message(message.to_owned())
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

/// A byte counter for each stage of a job in turn.
#[derive(Default)]
pub struct Stages(Mutex<Option<ProgressBar>>);

impl Stages {
    pub fn clear(&self) {
        self.0.lock().take();
    }
}

impl Progress for Stages {
    fn stage(&self, name: &'static str, total: Option<u64>) {
        self.clear();
        *self.0.lock() = Some(bytes(name, total));
    }

    fn wait(&self, name: &'static str) {
        self.clear();
        *self.0.lock() = Some(spinner(name));
    }

    fn advance(&self, bytes: u64) {
        self.0.lock().iter().for_each(|bar| bar.inc(bytes));
    }
}
