//! The kind `rvv-slices`: slices of rows, whose steps each have a weight for every lane.
//!
//! The kernel loads an input for padding too, and adds to whatever y holds where a slice says so. So this checks that
//! every access lies within x or within its part's rows, and that each row's sum is started exactly once, and first.

use std::ops::Range;

use crate::emit::rvv::WORD;
use crate::emit::rvv::encoding::{END_OF_SLICES, PART_WORDS, SliceOutputs, SliceShape, SlicesLayout, StepKind};
use crate::error::{Result, bail};
use crate::io::folder::{BlobArray, BuiltLayer};
use crate::matrix::Dtype;
use crate::pack::Slots;

/// An array that is read from its start to its end.
struct Cursor {
    name: &'static str,
    array: BlobArray,
    next: usize,
}

impl Cursor {
    fn new(layer: &BuiltLayer<'_>, name: &'static str, dtype: Dtype) -> Result<Self> {
        let array = layer.array(name)?;
        if array.dtype != dtype {
            bail!("`{name}` holds {}, expected {dtype}", array.dtype);
        }
        Ok(Self { name, array, next: 0 })
    }

    fn take(&mut self) -> Result<f64> {
        if self.next == self.array.len() {
            bail!("`{}` ends within a slice", self.name);
        }
        self.next += 1;
        Ok(self.array.get(self.next - 1))
    }

    fn number(&mut self) -> Result<usize> {
        Ok(self.take()? as usize)
    }

    /// Takes an offset in bytes, and gives it in elements of this size.
    fn offset(&mut self, element_bytes: usize) -> Result<usize> {
        let bytes = self.number()?;
        if !bytes.is_multiple_of(element_bytes) || i32::try_from(bytes).is_err() {
            bail!("`{}` has the offset {bytes}, at which no element of {element_bytes} bytes starts", self.name);
        }
        Ok(bytes / element_bytes)
    }

    fn bytes_read(&self) -> usize {
        self.next * self.array.dtype.size()
    }
}

struct Reader {
    slices: Cursor,
    index: Cursor,
    values: Cursor,
    /// The bytes of an input as the slices read it, and of a sum.
    x_bytes: usize,
    y_bytes: usize,
    /// For each row, whether a slice has stored its sum.
    is_started: Vec<bool>,
}

pub(super) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let SlicesLayout { shapes } = layer.encoding()?;
    let values = layer.values()?;
    let parts = Cursor::new(layer, "parts", Dtype::U32)?.array;
    let records: Vec<usize> = parts.numbers().collect();
    let records: Vec<&[usize]> = records.chunks_exact(PART_WORDS).collect();
    if parts.shape != [records.len(), PART_WORDS] || records.len() < 2 {
        bail!("expected `parts` to have {PART_WORDS} numbers for each part, and for the end of the last");
    }
    layer.folder.limits.check_memory("its rows", slots.rows as u128)?;
    let y_bytes = values.dtype.size().max(WORD);
    let mut reader = Reader {
        slices: Cursor::new(layer, "slices", Dtype::U32)?,
        index: Cursor::new(layer, "index", Dtype::U16)?,
        x_bytes: if values.dtype.is_float() { y_bytes } else { size_of::<i16>() },
        y_bytes,
        values: Cursor { name: "values", array: values, next: 0 },
        is_started: vec![false; slots.rows],
    };

    let mut first_row = 0;
    for (part, pair) in records.windows(2).enumerate() {
        let end_row = pair[1][PART_WORDS - 1];
        if pair[0] != reader.record(first_row) || !(first_row..=slots.rows).contains(&end_row) {
            bail!("part {} does not start where the one before it ends, or has rows that do not exist", part + 1);
        }
        loop {
            let number = reader.slices.number()?;
            if number == END_OF_SLICES as usize {
                break;
            }
            let Some(&shape) = shapes.get(number - 1) else { bail!("a slice has shape {number} of {}", shapes.len()) };
            reader.read_slice(shape, first_row..end_row, slots)?;
        }
        first_row = end_row;
    }
    let has_read_all = [&reader.slices, &reader.index, &reader.values].iter().all(|read| read.next == read.array.len());
    if !has_read_all || records[records.len() - 1] != reader.record(slots.rows) {
        bail!("the last part does not end where the arrays and the rows do");
    }
    if let Some(row) = reader.is_started.iter().position(|&is_started| !is_started) {
        bail!("no slice stores row {}", row + 1);
    }
    Ok(())
}

impl Reader {
    /// The record of a part that would start here.
    fn record(&self, first_row: usize) -> [usize; PART_WORDS] {
        [self.slices.bytes_read(), self.index.bytes_read(), self.values.bytes_read(), first_row]
    }

    /// Takes a lane's offset, which is stored in this many bytes, and gives it in elements.
    fn offset(&mut self, stored_bytes: usize, element_bytes: usize) -> Result<usize> {
        if stored_bytes == WORD { self.slices.offset(element_bytes) } else { self.index.offset(element_bytes) }
    }

    fn read_slice(&mut self, shape: SliceShape, part_rows: Range<usize>, slots: &mut Slots<'_>) -> Result<()> {
        let lanes = self.slices.number()?;
        let is_scattered = shape.outputs.offset_bytes() > 0;
        if !(1..=shape.lanes).contains(&lanes) || shape.height == 0 || (shape.height > 1 && !is_scattered) {
            bail!("a slice has {lanes} of {} lanes and a height of {}, which no code takes", shape.lanes, shape.height);
        }
        let first_row = self.slices.offset(self.y_bytes)?;
        let mut counts = [0; StepKind::ALL.len()];
        for count in &mut counts {
            *count = self.slices.number()?;
        }
        let rows = self.read_rows(shape, lanes, first_row, &part_rows)?;

        for (kind, count) in StepKind::ALL.into_iter().zip(counts) {
            for _ in 0..count {
                let columns = self.read_columns(kind, lanes, slots.cols)?;
                for level in 0..shape.height {
                    for (row, &column) in rows.iter().cycle().zip(&columns) {
                        slots.add(row + level, column, self.values.take()?)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Gives the first row of each lane, or the one row of them all, and marks the rows as started.
    fn read_rows(&mut self, shape: SliceShape, lanes: usize, first: usize, part: &Range<usize>) -> Result<Vec<usize>> {
        let mut rows = Vec::new();
        let mut least = part.start;
        for lane in 0..if shape.outputs == SliceOutputs::One { 1 } else { lanes } {
            let row = match shape.outputs {
                SliceOutputs::Run | SliceOutputs::One => first + lane,
                outputs => first + self.offset(outputs.offset_bytes(), self.y_bytes)?,
            };
            if row < least || row.saturating_add(shape.height) > part.end {
                bail!("a slice has row {} twice, out of order, or outside its part", row + 1);
            }
            least = row + shape.height;
            let is_started = &mut self.is_started[row..least];
            if is_started.contains(&!shape.adds) {
                bail!("the sum of row {} is started twice, or added to before it is started", row + 1);
            }
            is_started.fill(true);
            rows.push(row);
        }
        Ok(rows)
    }

    /// Gives the column that each lane of a step reads.
    fn read_columns(&mut self, kind: StepKind, lanes: usize, cols: usize) -> Result<Vec<usize>> {
        let base = self.slices.offset(self.x_bytes)?;
        // Each lane has a value, which bounds the memory that a false header could ask for.
        if lanes > self.values.array.len() {
            bail!("`values` ends within a slice");
        }
        let mut columns = Vec::with_capacity(lanes);
        for lane in 0..lanes {
            let column = match kind {
                StepKind::Column => base,
                StepKind::Run => base + lane,
                StepKind::Near | StepKind::Far => base + self.offset(kind.offset_bytes(), self.x_bytes)?,
            };
            if column >= cols {
                bail!("a step reads column {} of {cols}", column + 1);
            }
            columns.push(column);
        }
        Ok(columns)
    }
}
