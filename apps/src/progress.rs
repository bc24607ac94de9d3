//! One line at a terminal that shows how far long work is. Anywhere else it shows nothing.

use std::{
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

const DRAW_INTERVAL: Duration = Duration::from_millis(200);
const BAR_CELLS: usize = 30;
const CLEAR_LINE: &str = "\r\x1b[K";

/// The line is cleared when this is dropped.
pub(crate) struct ProgressLine {
    /// What is being counted, such as "rows".
    unit: &'static str,
    /// `None` away from a terminal.
    next_draw: Option<Instant>,
    is_drawn: bool,
}

impl ProgressLine {
    pub fn new(unit: &'static str) -> Self {
        let next_draw = io::stderr().is_terminal().then(|| Instant::now() + DRAW_INTERVAL);
        Self { unit, next_draw, is_drawn: false }
    }

    pub fn is_shown(&self) -> bool {
        self.next_draw.is_some()
    }

    /// `part` is how much of the work is done, if that is known.
    pub fn show(&mut self, count: u64, part: Option<f64>) {
        let Some(next_draw) = self.next_draw.as_mut().filter(|next| **next <= Instant::now()) else { return };
        (*next_draw, self.is_drawn) = (Instant::now() + DRAW_INTERVAL, true);
        let bar = part.map(|part| part.clamp(0.0, 1.0)).map(|part| {
            format!("[{:BAR_CELLS$}] {:3.0}%  ", "#".repeat((part * BAR_CELLS as f64) as usize), part * 100.0)
        });
        _ = write!(io::stderr(), "{CLEAR_LINE}{}{count} {}", bar.unwrap_or_default(), self.unit);
    }

    pub fn clear(&mut self) {
        if std::mem::take(&mut self.is_drawn) {
            _ = write!(io::stderr(), "{CLEAR_LINE}");
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.clear();
    }
}
