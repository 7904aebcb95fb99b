//! What `advise` found: data for programs, and one ranked table for people.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

use super::{Features, Fetches};
use crate::check::products::symbolic::SymbolicProduct;
use crate::error::one_line;
use crate::pack::counts::Imbalance;
use crate::report::{Skipped, list_skipped};
use crate::table::table;

/// The outcome of [`advise`](crate::advise), added up over the layers.
///
/// It serialises as `--json` prints it, with each layer's features, and displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Advice {
    /// How messages name the input.
    pub input: String,
    /// The files that were read.
    #[serde(skip)]
    pub(crate) files: Vec<PathBuf>,
    /// The columns of the right operand.
    pub batch: usize,
    /// The storage formats, with the fewest bytes first.
    pub formats: Vec<FormatCost>,
    /// The targets in turn, each with its fewest modelled cycles first. The cycles of two targets cannot be compared.
    pub targets: Vec<TargetCost>,
    /// The dataflows, with the least traffic first.
    pub dataflows: Vec<Dataflow>,
    /// The formats and targets that have no figure.
    pub unranked: Vec<Unranked>,
    pub(crate) layers: Vec<LayerAdvice>,
    /// The command that writes the smallest format.
    pub command: String,
    /// The layers that were not chosen, and the tensors of two or more dimensions that are no layers.
    pub skipped: Vec<Skipped>,
    /// The share of the input's weights that `skipped` holds, from 0 to 1.
    pub skipped_share: f64,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// A storage format in [`Advice`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FormatCost {
    /// What `--format` takes.
    pub name: String,
    /// The options that make it smaller than it is by default, or nothing.
    pub options: String,
    /// The size of its blobs, without the bias.
    pub bytes: u64,
    /// The zeros that it stores.
    pub padding: u64,
    /// The command that writes it.
    pub command: String,
}

/// A target in [`Advice`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TargetCost {
    /// What `--target` takes.
    pub name: String,
    /// The options that were modelled, or nothing.
    pub options: String,
    /// The cycles of one product with a dense operand. Each target is a different machine, with a clock of its own.
    pub modelled_cycles: u64,
    /// The command that compiles for it.
    pub command: String,
}

/// An order of the loops of C = A B, in [`Advice`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Dataflow {
    /// `inner`, `outer`, `row-wise` or `column-wise`.
    pub name: String,
    /// The elements that move to or from memory.
    pub traffic: u64,
    /// How often a non-zero of A is read, on average.
    pub reads_of_a: f64,
    /// How often an element of B is read, on average.
    pub reads_of_b: f64,
    /// The part of the traffic that is partial sums.
    pub partial_sums: u64,
}

/// A format or target that does not apply, or that has no model.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Unranked {
    /// What `--format` or `--target` takes.
    pub name: String,
    /// Why it has no figure.
    pub reason: String,
}

/// What `advise` measured of one layer, which is A in C = A B.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct LayerAdvice {
    pub index: usize,
    pub name: String,
    pub source: String,
    /// The features of the stored matrix, in the order that an engine meets it.
    pub features: Features,
    /// How many processing elements `load_imbalance` is for.
    pub pes: usize,
    pub load_imbalance: Imbalance,
    pub row_fetches: Fetches,
    /// The features of a sparse B.
    pub times: Option<Features>,
    /// The counts of the product with a sparse B.
    pub product: Option<SymbolicProduct>,
}

impl fmt::Display for LayerAdvice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "A = {}: {}", self.name, self.features)?;
        writeln!(f, "  load imbalance on {} PEs: {}", self.pes, self.load_imbalance)?;
        let Fetches { batch_rows, per_batch, ideal, baseline, .. } = self.row_fetches;
        writeln!(
            f,
            "  rows of B fetched for each batch of {batch_rows} rows: {per_batch:.1}, {ideal} in all against {baseline} unshared"
        )?;
        if let Some(features) = &self.times {
            write!(f, "B: {features}")?;
        }
        if let Some(product) = &self.product {
            write!(f, "A B: {product}")?;
        }
        Ok(())
    }
}

/// A row of the table. Each kind of choice fills its own figures.
#[derive(Default)]
struct RankedChoice<'a> {
    kind: &'a str,
    /// Its place among its rivals, from 0.
    rank: usize,
    name: &'a str,
    options: &'a str,
    bytes: Option<u64>,
    padding: Option<u64>,
    modelled_cycles: Option<u64>,
    traffic: Option<u64>,
    note: String,
}

impl RankedChoice<'_> {
    fn cells(self) -> Vec<String> {
        let figure = |figure: Option<u64>| figure.map(|figure| figure.to_string()).unwrap_or_default();
        vec![
            if self.rank == 0 { self.kind.to_owned() } else { String::new() },
            (self.rank + 1).to_string(),
            format!("{} {}", self.name, self.options),
            figure(self.bytes),
            figure(self.padding),
            figure(self.modelled_cycles),
            figure(self.traffic),
            self.note,
        ]
    }
}

impl Dataflow {
    /// Where the traffic comes from, in words.
    fn explanation(&self) -> String {
        let mut text = format!("reads A x{:.1}, B x{:.1}", self.reads_of_a, self.reads_of_b);
        if self.partial_sums > 0 {
            text += &format!(", {:.0}% partial sums", 100.0 * self.partial_sums as f64 / self.traffic as f64);
        }
        text
    }
}

impl Advice {
    fn rows(&self) -> Vec<Vec<String>> {
        let mut choices = Vec::new();
        for (rank, format) in self.formats.iter().enumerate() {
            choices.push(RankedChoice {
                kind: "format",
                rank,
                name: &format.name,
                options: &format.options,
                bytes: Some(format.bytes),
                padding: Some(format.padding),
                ..RankedChoice::default()
            });
        }
        for same_target in self.targets.chunk_by(|first, second| first.name == second.name) {
            for (rank, target) in same_target.iter().enumerate() {
                choices.push(RankedChoice {
                    kind: "target",
                    rank,
                    name: &target.name,
                    options: &target.options,
                    modelled_cycles: Some(target.modelled_cycles),
                    ..RankedChoice::default()
                });
            }
        }
        for (rank, dataflow) in self.dataflows.iter().enumerate() {
            choices.push(RankedChoice {
                kind: "dataflow",
                rank,
                name: &dataflow.name,
                traffic: Some(dataflow.traffic),
                note: dataflow.explanation(),
                ..RankedChoice::default()
            });
        }
        choices.into_iter().map(RankedChoice::cells).collect()
    }
}

impl fmt::Display for Advice {
    /// The features, the table, and last the command. Warnings are left to the caller.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.layers[..] {
            [only] => write!(f, "{only}")?,
            all => writeln!(f, "{} layers, added up. --layer shows the features of one.", all.len())?,
        }
        let is_sparse = self.layers.iter().any(|layer| layer.product.is_some());
        let batch = self.batch;
        if is_sparse {
            writeln!(f, "Targets take B as dense, with {batch} columns.\n")?;
        } else {
            writeln!(f, "B: dense, {batch} columns\n")?;
        }
        table(&["", ">rank", "choice", ">bytes", ">padding", ">modelled cycles", ">traffic", ""], &self.rows(), f)?;
        writeln!(f)?;
        for Unranked { name, reason } in &self.unranked {
            writeln!(f, "not {name}: {}", one_line(reason))?;
        }
        list_skipped(&self.skipped, self.skipped_share, f)?;
        writeln!(f, "Each target is another machine, so its cycles rank only its own options.")?;
        writeln!(f, "# The fewest bytes:\n{}", self.command)
    }
}
