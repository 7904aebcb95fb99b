//! Finds which columns of a list hold the two indices and the weight: by their names, or else by their order.

use super::rows::{Table, is_number, names_in};
use crate::error::{Result, bail, excerpt};
use crate::io::text::whole;

// These are names as `plain_name` leaves them. In each list, an earlier one wins.
const SOURCES: [&str; 11] =
    ["source", "src", "from", "node1", "nodeid1", "id1", "vertex1", "u", "origin", "sender", "start"];
const TARGETS: [&str; 14] = [
    "target",
    "dst",
    "dest",
    "destination",
    "tgt",
    "to",
    "node2",
    "nodeid2",
    "id2",
    "vertex2",
    "v",
    "receiver",
    "recipient",
    "end",
];
const ROWS: [&str; 4] = ["row", "rows", "i", "r"];
const COLUMNS: [&str; 6] = ["col", "column", "cols", "columns", "j", "c"];
/// A column with one of these names has the weights, whatever others there are.
const WEIGHTS: [&str; 7] = ["weight", "weights", "edgeweight", "value", "values", "val", "w"];
/// A column with one of these names has the weights if no other could.
const MEASURES: [&str; 14] = [
    "x", "v", "data", "cost", "distance", "dist", "length", "capacity", "count", "rating", "score", "sign", "strength",
    "amount",
];
/// A column with one of these names never has the weights.
const LABELS: [&str; 16] = [
    "",
    "unnamed0",
    "id",
    "index",
    "edge",
    "key",
    "name",
    "label",
    "type",
    "kind",
    "time",
    "timestamp",
    "ts",
    "unixts",
    "date",
    "year",
];

/// What the names of the two columns of indices say that they are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Indices {
    Unnamed,
    Nodes,
    RowsAndColumns,
}

/// Where the parts of an entry are among the fields of a row.
pub(super) struct Columns {
    pub indices: Indices,
    pub row: usize,
    pub column: usize,
    pub weight: Option<usize>,
    /// The quoted name of the weights' column, if it was taken only for lack of another.
    pub unknown_weight: Option<String>,
    /// Gephi's column `Type`, which says of each edge whether it is directed.
    pub direction: Option<usize>,
    /// A question, if the names of the indices may be there by chance.
    pub doubt: Option<String>,
    /// How the reading differs from taking every column in its turn.
    pub warnings: Vec<String>,
}

impl Columns {
    /// Finds the columns. Unless it `allows_spares`, a table with no names for its indices has two or three.
    pub fn of(table: &Table<'_>, allows_spares: bool) -> Result<Self> {
        let names = Names::of(table);
        if let Some(names) = &names
            && let Some(columns) = names.find_indices()
        {
            return names.complete(columns);
        }
        let labels = table.label_columns();
        let width = table.width() - labels;
        if width < 2 || (width > 3 && (names.is_some() || !allows_spares)) {
            bail!(
                "found {width} columns, expected two indices and perhaps a value, or a heading with `source` and `target`"
            );
        }
        let mut columns = Self::at(Indices::Unnamed, labels, labels + 1);
        match names {
            Some(names) => {
                names.require_order(&columns)?;
                names.complete(columns)
            }
            None => {
                columns.weight = (width > 2).then_some(2);
                if width > 3 {
                    let reading = "the third column is read as the weights, and those after it are left out";
                    columns.warnings.push(reading.to_owned());
                }
                Ok(columns)
            }
        }
    }

    /// Whether the table names its two columns of indices.
    pub fn are_named(table: &Table<'_>) -> bool {
        Names::of(table).is_some_and(|names| names.find_indices().is_some())
    }

    fn at(indices: Indices, row: usize, column: usize) -> Self {
        Self {
            indices,
            row,
            column,
            weight: None,
            unknown_weight: None,
            direction: None,
            doubt: None,
            warnings: Vec::new(),
        }
    }

    /// The columns of the row, of the column and of any weight.
    fn used(&self) -> impl Iterator<Item = usize> {
        [self.row, self.column].into_iter().chain(self.weight)
    }
}

/// The names of a table's columns.
struct Names<'a> {
    written: Vec<&'a [u8]>,
    plain: Vec<String>,
    table: &'a Table<'a>,
}

impl<'a> Names<'a> {
    /// The heading, or else the last comment if that names the indices. NumPy and SNAP put the names there.
    fn of(table: &'a Table<'a>) -> Option<Self> {
        let named = |written: Vec<&'a [u8]>| Self {
            plain: written.iter().map(|name| plain_name(name)).collect(),
            written,
            table,
        };
        if let Some(heading) = &table.heading {
            return Some(named(heading.clone()));
        }
        let names = named(names_in(table.comments().last()?));
        (names.plain.len() == table.width() && names.find_indices().is_some()).then_some(names)
    }

    fn is_among(&self, column: usize, names: &[&str]) -> bool {
        names.contains(&self.plain[column].as_str())
    }

    /// The column with the earliest of these names. A column of whole numbers wins over one of text.
    fn find(&self, names: &[&str]) -> Option<usize> {
        let rank = |column: usize| {
            let is_whole = self.table.first.get(column).is_some_and(|field| whole(field).is_some());
            Some((!is_whole, names.iter().position(|name| *name == self.plain[column])?, column))
        };
        (0..self.plain.len()).filter_map(rank).min().map(|(_, _, column)| column)
    }

    fn find_indices(&self) -> Option<Columns> {
        let pair = |indices, rows, columns| Some(Columns::at(indices, self.find(rows)?, self.find(columns)?));
        pair(Indices::Nodes, &SOURCES, &TARGETS).or_else(|| pair(Indices::RowsAndColumns, &ROWS, &COLUMNS))
    }

    /// Fails if a name shows that the columns are not in their usual order. A single letter shows nothing.
    fn require_order(&self, columns: &Columns) -> Result<()> {
        let misfits: [(usize, [&[&str]; 4]); 2] = [
            (columns.row, [&TARGETS, &COLUMNS, &WEIGHTS, &MEASURES]),
            (columns.column, [&SOURCES, &ROWS, &WEIGHTS, &MEASURES]),
        ];
        for (column, lists) in misfits {
            if self.plain[column].len() > 1 && self.is_among(column, &lists.concat()) {
                bail!(
                    "cannot tell which columns hold the nodes, since {} is column {}; call them `source` and `target`",
                    excerpt(self.written[column]),
                    column + 1
                );
            }
        }
        Ok(())
    }

    /// Adds the rest to the `columns` of the indices.
    fn complete(&self, columns: Columns) -> Result<Columns> {
        let mut columns = self.with_weight(columns)?;
        let unused = (0..self.plain.len()).filter(|&column| columns.used().all(|used| used != column));
        let left_out = self.table.with_numbers(unused.collect());
        columns.doubt = self.doubt(&columns, &left_out);
        columns.warnings.extend(self.warning_of_order(&columns));
        columns.warnings.extend(self.warning_of_loss(&columns, &left_out));
        Ok(columns)
    }

    /// A matrix or a tensor may have any names for its columns, and single letters most of all.
    fn doubt(&self, columns: &Columns, left_out: &[usize]) -> Option<String> {
        if columns.indices == Indices::Unnamed {
            return None;
        }
        let labels_rows_alike = self.table.first.first() == self.written.get(1);
        if labels_rows_alike {
            return Some("whether it lists entries or is the matrix itself".to_owned());
        }
        let has_letter = columns.used().any(|column| self.plain[column].len() == 1);
        let spare = left_out.iter().find(|&&column| has_letter && column >= self.table.label_columns())?;
        let [row, column, spare] = [columns.row, columns.column, *spare].map(|column| self.called(column));
        Some(format!("whether it lists entries by {row} and {column}, with the numbers in {spare} to spare"))
    }

    fn warning_of_order(&self, columns: &Columns) -> Option<String> {
        if columns.used().is_sorted() {
            return None;
        }
        let parts = ["rows", "columns", "weights"].into_iter().zip(columns.used());
        let places: Vec<String> = parts.map(|(part, column)| format!("{part} from {}", self.called(column))).collect();
        Some(format!("its fields are read by their names, not in their order: {}", places.join(", ")))
    }

    fn warning_of_loss(&self, columns: &Columns, left_out: &[usize]) -> Option<String> {
        let names = match *left_out {
            [] => return None,
            [only] => self.called(only),
            [first, second] => format!("{} and {}", self.called(first), self.called(second)),
            [first, ..] => format!("{} and {} other columns", self.called(first), left_out.len() - 1),
        };
        let outcome =
            if columns.weight.is_none() { ", so each weight is 1; a column called `weight` is read" } else { "" };
        Some(format!("the numbers in {names} are left out{outcome}"))
    }

    /// What a message calls a column.
    fn called(&self, column: usize) -> String {
        match self.written[column] {
            [] => format!("column {}", column + 1),
            name => excerpt(name),
        }
    }

    /// Adds to `columns` those of the weight and of the direction.
    fn with_weight(&self, mut columns: Columns) -> Result<Columns> {
        columns.direction = self.find(&["type"]);
        let mut spares: Vec<usize> = (0..self.plain.len()).collect();
        spares.retain(|&column| column != columns.row && column != columns.column && !self.is_among(column, &LABELS));
        if spares.iter().any(|&column| self.is_among(column, &WEIGHTS)) {
            spares.retain(|&column| self.is_among(column, &WEIGHTS));
        } else {
            // An empty cell, or one that starts like a number, may be a weight that will get an error of its own.
            let may_be_number = |field: &&[u8]| is_number(field) || !field.first().is_some_and(u8::is_ascii_alphabetic);
            spares.retain(|&column| {
                self.is_among(column, &MEASURES) || self.table.first.get(column).is_none_or(may_be_number)
            });
        }
        match spares[..] {
            [] => {}
            [only] => {
                let is_known = self.is_among(only, &WEIGHTS) || self.is_among(only, &MEASURES);
                columns.weight = Some(only);
                columns.unknown_weight = (!is_known).then(|| excerpt(self.written[only]));
            }
            [first, second, ..] => bail!(
                "cannot tell whether {} or {} holds the weights; call just one column `weight`, or remove those to spare",
                excerpt(self.written[first]),
                excerpt(self.written[second])
            ),
        }
        Ok(columns)
    }
}

/// A name in lower case, with only its letters and digits, and without an ending that says nothing: `from` for
/// `FromNodeId`.
fn plain_name(written: &[u8]) -> String {
    const ENDINGS: [&str; 6] = ["id", "idx", "ind", "index", "node", "vertex"];
    let letters = written.iter().filter(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii());
    let mut name: String = letters.map(|byte| char::from(byte.to_ascii_lowercase())).collect();
    for ending in ENDINGS {
        if name.len() > ending.len() && name.ends_with(ending) && !LABELS.contains(&name.as_str()) {
            name.truncate(name.len() - ending.len());
        }
    }
    name
}
