//! A table or a JSON array that is printed as its items arrive.

use anyhow::Result;
use serde::Serialize;

use super::output::{self, Format, Table};

/// Rows are aligned in pages of this many. A column widens when a later page needs it to.
const PAGE_ROWS: usize = 100;

pub enum Listing {
    /// The last item, which is held back until it is known whether a comma follows it.
    Json(Option<String>),
    Table {
        page: Vec<Vec<String>>,
        /// The widest cell of each column so far.
        widest: Vec<String>,
    },
}

impl Listing {
    pub fn new(format: Format, headings: &[&str]) -> Self {
        let headings = Vec::from_iter(headings.iter().map(ToString::to_string));
        match format.json {
            true => Self::Json(None),
            false => Self::Table {
                page: vec![headings.clone()],
                widest: headings,
            },
        }
    }

    pub fn push<T: Serialize>(
        &mut self,
        item: &T,
        cells: impl Fn(&T) -> Vec<String>,
    ) -> Result<()> {
        match self {
            Self::Json(last) => {
                let json = serde_json::to_string_pretty(item)?;
                match last.replace(format!("  {}", json.replace('\n', "\n  "))) {
                    Some(previous) => output::line(format_args!("{previous},")),
                    None => output::line("["),
                }
            }
            Self::Table { page, widest } => {
                page.push(cells(item));
                match page.len() {
                    PAGE_ROWS => print_page(page, widest),
                    _ => Ok(()),
                }
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Json(None) => output::line("[]"),
            Self::Json(Some(last)) => output::line(format_args!("{last}\n]")),
            Self::Table {
                mut page,
                mut widest,
            } => print_page(&mut page, &mut widest),
        }
    }
}

fn print_page(page: &mut Vec<Vec<String>>, widest: &mut [String]) -> Result<()> {
    // The first row only sets the widths, and is not printed.
    let mut table = Table::default();
    table.row(&*widest);
    for row in page.drain(..) {
        table.row(&row);
        for (widest, cell) in widest.iter_mut().zip(row) {
            if cell.chars().count() > widest.chars().count() {
                *widest = cell;
            }
        }
    }
    match table.to_string().split_once('\n') {
        Some((_, rows)) => output::line(rows),
        None => Ok(()),
    }
}
