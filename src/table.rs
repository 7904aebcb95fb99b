//! Tables of text, for reports.

use std::fmt;

/// Prints aligned columns. A heading that starts with `>` is of a column that aligns right.
pub(crate) fn table(headings: &[&str], rows: &[Vec<String>], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let head: Vec<String> = headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect();
    let all = || std::iter::once(&head).chain(rows).filter(|_| !rows.is_empty());
    let widths: Vec<usize> =
        (0..head.len()).map(|column| all().map(|row| row[column].chars().count()).max().unwrap_or(0)).collect();
    for row in all() {
        let pad = |((cell, &width), heading): ((&String, &usize), &&str)| match heading.chars().next() {
            Some('>') => format!("{cell:>width$}"),
            Some(_) => format!("{cell:<width$}"),
            // An untitled column may hold any text, and a format's width is limited.
            None => format!("{cell}{}", " ".repeat(width - cell.chars().count())),
        };
        writeln!(f, "{}", row.iter().zip(&widths).zip(headings).map(pad).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
