//! Tables of text, for reports.

use std::fmt;

/// A heading that starts with this mark is of a column that aligns right.
const ALIGN_RIGHT: char = '>';

/// Prints aligned columns under their headings, or nothing if there are no rows. See [`ALIGN_RIGHT`].
pub(crate) fn table(headings: &[&str], rows: &[Vec<String>], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    if rows.is_empty() {
        return Ok(());
    }
    let titles: Vec<String> =
        headings.iter().map(|heading| heading.trim_start_matches(ALIGN_RIGHT).to_owned()).collect();
    let lines = || std::iter::once(&titles).chain(rows);
    let width_of = |column: usize| lines().map(|cells| cells[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..titles.len()).map(width_of).collect();
    for cells in lines() {
        let mut padded = Vec::new();
        for (column, heading) in headings.iter().enumerate() {
            let cell = &cells[column];
            // A cell may hold any text, and the width that `format!` pads to is limited.
            let padding = " ".repeat(widths[column] - cell.chars().count());
            padded.push(if heading.starts_with(ALIGN_RIGHT) { padding + cell } else { format!("{cell}{padding}") });
        }
        writeln!(f, "{}", padded.join("  ").trim_end())?;
    }
    Ok(())
}
