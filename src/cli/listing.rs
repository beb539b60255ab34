//! A table or a JSON array that is printed as its items arrive.

use anyhow::Result;
use serde::Serialize;

use super::output::{self, Column, Format, Table};

/// Rows are aligned in pages of this many. A column widens when a later page needs it to.
const PAGE_ROWS: usize = 100;

pub enum Listing<'a, T> {
    /// The last item, which is held back until it is known whether a comma follows it.
    Json(Option<String>),
    Table(Table, &'a [Column<T>]),
}

impl<'a, T: Serialize> Listing<'a, T> {
    pub fn new(format: Format, columns: &'a [Column<T>]) -> Self {
        match format.json {
            true => Self::Json(None),
            false => Self::Table(Table::of(&[], columns), columns),
        }
    }

    pub fn push(&mut self, item: &T) -> Result<()> {
        match self {
            Self::Json(last) => {
                let json = serde_json::to_string_pretty(item)?;
                match last.replace(format!("  {}", json.replace('\n', "\n  "))) {
                    Some(previous) => output::line(format_args!("{previous},")),
                    None => output::line("["),
                }
            }
            Self::Table(table, columns) => {
                table.row(columns.iter().map(|(_, cell)| cell(item)));
                table.flush(PAGE_ROWS)
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Json(None) => output::line("[]"),
            Self::Json(Some(last)) => output::line(format_args!("{last}\n]")),
            Self::Table(mut table, _) => table.flush(1),
        }
    }
}
