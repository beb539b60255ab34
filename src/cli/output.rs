//! Printing. Commands use these in place of `println!`, which panics when a pipe closes, and
//! would pass escape codes from files, their names and the store on to the terminal.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};
use clap::Args;
use jiff::Timestamp;
use serde::Serialize;

use crate::util::text::printable;

/// A longer cell sticks out of its column, and does not widen every other row.
const MAX_COLUMN_WIDTH: usize = 256;

/// Whoever read the output has all that they want, as in `foreblk volume list | head -1`.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct ReaderLeft;

/// The `--json` flag of every command that lists or shows.
#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints `value` as JSON, or else what `text` makes of it.
    pub fn print<T: Serialize, D: Display>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> D,
    ) -> Result<()> {
        match self.json {
            true => line(serde_json::to_string_pretty(value)?),
            false => line(text(value)),
        }
    }
}

/// Prints a result on standard output.
pub fn line(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{}", escaped(text)) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints a remark on standard error. There is nowhere to report that this failed.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escaped(text));
}

fn escaped(text: impl Display) -> String {
    printable(&text.to_string(), &['\n', '\t'])
}

/// Prints the help, or what is wrong with the arguments, and exits.
pub fn usage(error: &clap::Error) -> ! {
    let mut arguments = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    if error.use_stderr() && arguments.any(|word| escaped(&word) != word) {
        // It repeats an argument, so it goes without its own colours.
        note(error.to_string().trim_end());
        std::process::exit(error.exit_code());
    }
    error.exit()
}

pub fn error(error: &anyhow::Error) {
    note(format_args!("error: {}", crate::daemon::explain(error)));
}

pub fn time(time: Timestamp) -> String {
    time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// A value that may be absent, for a table.
pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// Items with commas between them, or a dash if there are none.
pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    or_dash((!items.is_empty()).then(|| items.join(", ")))
}

/// "1 object", "2 objects".
pub fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    format!(
        "{number} {noun}{}",
        if number == N::from(1) { "" } else { "s" }
    )
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

pub fn seconds(seconds: f64) -> String {
    format!("{seconds:.2} s")
}

/// A table's heading, and how an item gives the cell under it.
pub type Column<T> = (&'static str, fn(&T) -> String);

/// Aligned columns. Control characters are escaped, since cells can come from the store.
#[derive(Default)]
pub struct Table {
    rows: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let mut table = Self::default();
        table.row(headings);
        table
    }

    /// A row for each item.
    pub fn of<T>(items: &[T], columns: &[Column<T>]) -> Self {
        let mut table = Self::default();
        table.row(columns.iter().map(|(heading, _)| heading));
        for item in items {
            table.row(columns.iter().map(|(_, cell)| cell(item)));
        }
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Display>) {
        let cells = cells.into_iter().map(|cell| cell.to_string());
        let row: Vec<_> = cells.map(|cell| printable(&cell, &[])).collect();
        self.widths.resize(self.widths.len().max(row.len()), 0);
        for (width, cell) in self.widths.iter_mut().zip(&row) {
            let length = cell.chars().count();
            if length <= MAX_COLUMN_WIDTH {
                *width = length.max(*width);
            }
        }
        self.rows.push(row);
    }

    /// Adds a `label: value` row, for a table that shows one thing.
    pub fn field(&mut self, label: &str, value: impl Display) {
        self.row([format!("{label}:"), value.to_string()]);
    }

    /// Prints and drops the rows, if there are so many. The columns keep their widths.
    pub fn flush(&mut self, least_rows: usize) -> Result<()> {
        if self.rows.len() >= least_rows {
            line(&*self)?;
            self.rows.clear();
        }
        Ok(())
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let lines = self.rows.iter().map(|row| {
            let cells = row.iter().zip(&self.widths);
            let padded = cells.map(|(cell, width)| format!("{cell:width$}  "));
            padded.collect::<String>().trim_end().to_owned()
        });
        f.write_str(&lines.collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_aligns_its_columns_and_passes_no_escape_code_to_the_terminal() {
        let mut table = Table::new(&["NAME", "OWNER"]);
        table.row(["débian-12", "\x1b[2J"]);
        assert_eq!(table.to_string(), "NAME       OWNER\ndébian-12  \\u001b[2J");
    }
}
