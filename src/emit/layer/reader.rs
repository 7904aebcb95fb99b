//! From the blobs of a build folder back to weights, through the target or format that wrote them.
//!
//! The readers follow docs/formats.md and trust nothing. Each also checks the invariants of its layout.

use crate::emit::Target;
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Decoded, Fields};
use crate::matrix::{Entry, Layer};
use crate::pack::engine::Engine;
use crate::pack::systolic::merge::{PackedEntry, Pairing};
use crate::pack::{Format, Slots, Walk, sorpack, spsa};
use crate::schedule::LayOut;

/// Gives the modelled cycles of a built layer for n vectors, and related figures.
type CycleFormula = fn(&BuiltLayer<'_>, usize) -> Result<(u64, Fields)>;

/// How to read, check and draw one kind of blob.
#[derive(Clone, Copy)]
pub(crate) struct BlobReader {
    /// The `kind` of the encodings that it reads.
    pub kind: &'static str,
    /// Lists the stored weights. None if their positions are in the kernel's code.
    pub walk: Option<Walk>,
    /// A model of its engine, if that does more than add products up in the walk's order.
    pub engine: Option<Engine>,
    /// The formula for its cycles, if it has one.
    pub time: Option<CycleFormula>,
    /// How a sparse x is packed and paired with the weights, if its engine takes x in that form.
    pub pairing: Option<Pairing>,
    /// How the dense operands lie in memory, if its engine streams them. Such an engine takes alpha and beta.
    pub operand_layout: Option<LayOut>,
    /// What else `verify` checks, once the weights are decoded.
    pub check: Option<fn(&BuiltLayer<'_>, &Decoded) -> Result<()>>,
    /// The largest n that `verify` tries its kernel at.
    pub widest_trial: usize,
    pub packed: Packed,
}

/// What a picture of the packed form shows.
#[derive(Clone, Copy)]
pub(crate) enum Packed {
    /// The array `values`, whose zeros have this name.
    Values(&'static str),
    /// Each tile's packed rows.
    Lines(fn(&BuiltLayer<'_>) -> Result<Vec<PackedEntry>>),
    Timetable(for<'a> fn(&'a BuiltLayer<'a>) -> Result<Box<dyn Timetable + 'a>>),
}

/// When each PE of an engine has a weight.
pub(crate) trait Timetable {
    fn pes(&self) -> usize;
    fn cycles(&self) -> usize;
    /// Calls `visit(pe, cycle)` for each weight.
    fn for_each_busy_slot(&self, visit: &mut dyn FnMut(usize, usize)) -> Result<()>;
}

impl BlobReader {
    /// The reader of a kind that spc does not know. It also has the defaults of every other reader.
    pub(in crate::emit) const UNKNOWN: Self = Self {
        kind: "",
        walk: None,
        engine: None,
        time: None,
        pairing: None,
        operand_layout: None,
        check: None,
        // This is more than a strip, and no whole number of vectors at VLEN 128.
        widest_trial: 37,
        packed: Packed::Values("stored zero"),
    };

    /// A reader that only lists the weights.
    pub(in crate::emit) const fn new(kind: &'static str, walk: Walk) -> Self {
        Self { kind, walk: Some(walk), ..Self::UNKNOWN }
    }

    /// The reader for a layer's kind of blob, whether a target or a storage format wrote it.
    pub fn of(layer: &BuiltLayer<'_>) -> Self {
        // Targets may share a kind and check it in their own ways, so the folder's own comes first.
        let built_for: Option<Target> = layer.folder.option("target");
        let mut readers = built_for.iter().chain(Target::ALL).flat_map(|target| target.description().readers);
        if let Some(reader) = readers.find(|reader| reader.kind == layer.kind()) {
            return *reader;
        }
        match layer.kind().parse() {
            Ok(format) => Self::of_format(format),
            Err(_) => Self::UNKNOWN,
        }
    }

    fn of_format(format: Format) -> Self {
        let codec = format.codec();
        let plain = Self { engine: codec.engine, ..Self::new(format.name(), codec.walk) };
        match format {
            Format::Sorpack => Self { pairing: Some(sorpack::pair), packed: Packed::Lines(sorpack::cells), ..plain },
            Format::Spsa => Self { pairing: Some(spsa::pair), packed: Packed::Lines(spsa::cells), ..plain },
            _ => plain,
        }
    }
}

/// The stored weights in the order of their walk, with their maps.
pub(crate) fn walked(built: &BuiltLayer<'_>) -> Result<Layer<Vec<Entry>>> {
    let Some(walk) = BlobReader::of(built).walk else {
        bail!("this spc cannot decode blobs of the kind `{}`", built.kind());
    };
    let record = built.record;
    let row_map = built.index_map("row_map", record.stored_rows, record.rows)?;
    let col_map = built.index_map("col_map", record.stored_cols, record.cols)?;
    let offsets = built.per_output("offset")?;
    let mut slots = Slots::new(record, row_map.as_ref(), offsets.as_deref());
    walk(built, &mut slots)?;
    let entries = slots.into_entries();
    Ok(Layer { row_map, col_map, ..Layer::new(built.info(), entries) })
}
