//! What a whole model was compiled to: its steps, its flash and its RAM.

use std::fmt;

use serde::Serialize;

use crate::error::one_line;
use crate::io::folder::{ModelRecord, TensorRecord};
use crate::limits::human_bytes;
use crate::lower::steps::ModelPlan;
use crate::table::table;

/// The characters across the picture of the arena.
const PICTURE_WIDTH: usize = 32;

/// The manifest's record of a whole model, with the totals that follow from it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct ModelReport {
    #[serde(flatten)]
    pub record: ModelRecord,
    /// The cycles of all the steps, if the target has a model of them.
    pub modelled_cycles: Option<u64>,
    pub constant_bytes: usize,
    /// The most that the code takes, or `None` if a C compiler decides it.
    pub code_bytes: Option<usize>,
    /// The bytes of the constants, and of the code if those are known.
    pub flash_bytes: usize,
    /// The bytes of the arena, the inputs and the outputs.
    pub ram_bytes: usize,
    pub buffers: Vec<ArenaBuffer>,
}

/// Where a buffer lies in the arena, and the steps during which it is live.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct ArenaBuffer {
    pub offset: usize,
    pub bytes: usize,
    pub first_step: usize,
    pub last_step: usize,
}

impl ModelReport {
    pub fn new(record: ModelRecord, plan: &ModelPlan, code_bytes: Option<usize>) -> Self {
        let mut buffers = Vec::new();
        for ((buffer, life), place) in plan.buffers.0.iter().zip(&plan.lives).zip(&plan.places) {
            if let (&Some((first_step, last_step)), &Some((_, offset))) = (life, place) {
                buffers.push(ArenaBuffer { offset, bytes: buffer.bytes(), first_step, last_step });
            }
        }
        let tensor_bytes: usize = record.inputs.iter().chain(&record.outputs).map(|tensor| tensor.ty().bytes()).sum();
        let constant_bytes = plan.constants.bytes.len();
        Self {
            modelled_cycles: record.steps.iter().map(|step| step.modelled_cycles).sum(),
            constant_bytes,
            code_bytes,
            flash_bytes: constant_bytes + code_bytes.unwrap_or(0),
            ram_bytes: record.arena_bytes + tensor_bytes,
            buffers,
            record,
        }
    }

    /// For each step, the parts of the arena that are in use.
    fn pictures(&self) -> Vec<[char; PICTURE_WIDTH]> {
        let mut pictures = vec![['.'; PICTURE_WIDTH]; self.record.steps.len()];
        for buffer in &self.buffers {
            let first = buffer.offset * PICTURE_WIDTH / self.record.arena_bytes;
            let end = ((buffer.offset + buffer.bytes) * PICTURE_WIDTH).div_ceil(self.record.arena_bytes);
            for picture in &mut pictures[buffer.first_step..=buffer.last_step] {
                picture[first..end].fill('#');
            }
        }
        pictures
    }
}

impl fmt::Display for ModelReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut headings = vec![">step", "work", "arena", ""];
        if self.modelled_cycles.is_some() {
            headings.insert(2, ">modelled cycles");
        }
        let mut rows = Vec::new();
        for (number, (step, picture)) in self.record.steps.iter().zip(self.pictures()).enumerate() {
            let mut cells = vec![number.to_string(), step.work.clone()];
            if let Some(cycles) = step.modelled_cycles {
                cells.push(cycles.to_string());
            }
            cells.push(picture.iter().collect());
            cells.push(one_line(&step.source));
            rows.push(cells);
        }
        table(&headings, &rows, f)?;
        for (role, tensors) in [("input", &self.record.inputs), ("output", &self.record.outputs)] {
            for tensor @ TensorRecord { name, dtype, shape, .. } in tensors {
                write!(f, "{role} {}: {dtype} {shape:?}", one_line(name))?;
                if let Some(levels) = tensor.levels() {
                    write!(f, ", with scale {} and zero point {}", levels.scale, levels.zero_point)?;
                }
                writeln!(f)?;
            }
        }
        if let Some(cycles) = self.modelled_cycles {
            writeln!(f, "modelled cycles: {cycles}")?;
        }
        let size = |bytes: usize| human_bytes(bytes as f64);
        match self.code_bytes {
            Some(code) => writeln!(f, "flash: {}, of which at most {} is code", size(self.flash_bytes), size(code))?,
            None => writeln!(f, "flash: {}, and the code that the C compiler makes", size(self.flash_bytes))?,
        }
        let arena = size(self.record.arena_bytes);
        writeln!(f, "RAM: {}, of which {arena} is the arena and the rest inputs and outputs", size(self.ram_bytes))
    }
}
