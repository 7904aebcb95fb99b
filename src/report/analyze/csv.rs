//! Writes advice as CSV for `advise --csv`, with a line for each input and choice.

use std::borrow::Cow;
use std::io::Write;
use std::path::Path;

use serde::Serialize;

use super::Advice;
use crate::error::{Context, Error, Result};
use crate::io::{PendingFile, same_path};

/// A spreadsheet evaluates a cell that starts with one of these.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// Puts `lead` before a cell that would be a formula. The lead must leave its meaning as it is.
fn as_text<'a>(cell: &'a str, lead: &str) -> Cow<'a, str> {
    if cell.starts_with(FORMULA_STARTS) { format!("{lead}{cell}").into() } else { cell.into() }
}

/// One line of the file. The fields' names are its headings.
#[derive(Default, Serialize)]
struct CsvLine<'a> {
    input: Cow<'a, str>,
    kind: &'a str,
    name: &'a str,
    options: Cow<'a, str>,
    bytes: Option<u64>,
    padding: Option<u64>,
    modelled_cycles: Option<u64>,
    traffic: Option<u64>,
}

impl Advice {
    fn lines(&self) -> Vec<CsvLine<'_>> {
        let line = |kind, name, options| CsvLine {
            input: as_text(&self.input, "./"),
            kind,
            name,
            options: as_text(options, " "),
            ..CsvLine::default()
        };
        let mut lines = Vec::new();
        for format in &self.formats {
            let base = line("format", &format.name, &format.options);
            lines.push(CsvLine { bytes: Some(format.bytes), padding: Some(format.padding), ..base });
        }
        for target in &self.targets {
            let base = line("target", &target.name, &target.options);
            lines.push(CsvLine { modelled_cycles: Some(target.modelled_cycles), ..base });
        }
        for dataflow in &self.dataflows {
            lines.push(CsvLine { traffic: Some(dataflow.traffic), ..line("dataflow", &dataflow.name, "") });
        }
        lines
    }

    /// The formats, targets and dataflows of each piece of advice as CSV, under one line of headings.
    pub fn csv(all: &[Self]) -> Vec<u8> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        for line in all.iter().flat_map(Self::lines) {
            writer.serialize(line).expect("a line has only text and numbers");
        }
        writer.into_inner().expect("memory takes any write")
    }

    /// Writes what [`csv`](Self::csv) gives to a file, whole or not at all.
    pub fn save_csv(all: &[Self], path: &Path) -> Result<()> {
        // A glob right after --csv would name a matrix.
        let is_csv = path.extension().is_some_and(|found| found.eq_ignore_ascii_case("csv"));
        let is_input = all.iter().flat_map(|advice| &advice.files).any(|file| same_path(file, path));
        if is_input || (path.is_file() && !is_csv) {
            return Err(Error::option(format!(
                "--csv would replace {}; name a new file, or one that ends in .csv",
                path.display()
            )));
        }
        let mut file = PendingFile::create(path)?;
        file.write_all(&Self::csv(all)).at(path.display())?;
        file.commit()
    }
}
