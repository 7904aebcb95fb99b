//! A backend that writes no code. It keeps what it is asked for, and computes products and stencils in plain loops.

use super::nests::{self, Argument, FlatMemory};
use crate::error::Result;
use crate::lower::loops::{Failure, Nest};
use crate::lower::steps::{
    Backend, Bounds, CellLayout, Constants, Extent, LayerStep, Machine, MachineCache, MachineCosts, Multiplication,
    Routine, Stencil, Traits,
};
use crate::matrix::Element;

/// What a plain product asks for, so that workspaces get planned too.
const WORKSPACE_BYTES: usize = 24;

const ROOMY: Machine = Machine {
    lanes: 8,
    strip: 32,
    cache: MachineCache { bytes: 32 << 10, line: 64, ways: 4, miss_cycles: 8.0 },
    costs: MachineCosts::USUAL,
    has_masks: true,
    overrun: 0,
    has_indexed_products: true,
    has_product_epilogue: true,
};

/// Its cache is so small, and a miss so dear, that even the tests' layers are cut into tiles and blocks.
const CRAMPED: Machine = Machine {
    lanes: 4,
    strip: 8,
    cache: MachineCache { bytes: 1 << 10, line: 16, ways: 2, miss_cycles: 100.0 },
    overrun: 16,
    ..ROOMY
};

pub(super) struct ReferenceBackend {
    pub name: &'static str,
    pub machine: Machine,
    pub packing: Option<CellLayout>,
    pub reach: usize,
    pub routines: Vec<ReferenceRoutine>,
}

#[derive(PartialEq)]
pub(super) enum ReferenceRoutine {
    Nest(Nest),
    Product(BlockProduct),
    Stencil(Stencil),
}

/// One block of a [`Multiplication`], for one extent.
#[derive(PartialEq)]
pub(super) struct BlockProduct {
    rows: Vec<Vec<Weight>>,
    extent: Extent,
    x_line_stride: usize,
    y_line_stride: usize,
    y_stride: usize,
    packing: Option<CellLayout>,
    /// The first sum of each row. Without these, the block adds to y.
    first_sums: Option<Vec<f64>>,
    has_addend: bool,
    bounds: Bounds,
    has_workspace: bool,
}

#[derive(PartialEq)]
struct Weight {
    value: f64,
    /// The element or the cell at which its row of x starts.
    start: usize,
    /// Its byte of a cell.
    term: usize,
}

impl ReferenceBackend {
    fn new(name: &'static str, machine: Machine, packing: Option<CellLayout>) -> Self {
        Self { name, machine, packing, reach: usize::MAX, routines: Vec::new() }
    }

    pub fn roomy() -> Self {
        Self::new("roomy", ROOMY, None)
    }

    pub fn cramped() -> Self {
        Self::new("cramped", CRAMPED, None)
    }

    /// A scalar core with an engine for plain matrices.
    pub fn plain() -> Self {
        let products = Machine { has_indexed_products: false, has_product_epilogue: false, ..ROOMY };
        Self::new("plain", Machine { lanes: 1, strip: 12, has_masks: false, ..products }, None)
    }

    pub fn all() -> Vec<Self> {
        let words = CellLayout { terms: 4, outputs: 1, positions: 4, panel_rows: 4, is_sparse: false };
        let tiles = CellLayout { terms: 16, outputs: 4, positions: 4, panel_rows: 8, is_sparse: false };
        vec![
            Self::roomy(),
            Self::cramped(),
            Self::plain(),
            Self::new("packed in words", Machine { has_masks: false, ..CRAMPED }, Some(words)),
            Self::new("packed in tiles", Machine { overrun: 0, ..CRAMPED }, Some(tiles)),
            Self::new("without an epilogue", Machine { has_product_epilogue: false, ..CRAMPED }, None),
        ]
    }

    pub fn traits(&self) -> Traits {
        Traits { has_integers: self.machine.has_product_epilogue, ..Traits::USUAL }
    }

    pub fn nests(&self) -> impl Iterator<Item = &Nest> {
        self.routines.iter().filter_map(|routine| match routine {
            ReferenceRoutine::Nest(nest) => Some(nest),
            _ => None,
        })
    }

    /// Equal routines share a number, as in a real target, so that their calls can become loops.
    fn add(&mut self, routine: ReferenceRoutine) -> Routine {
        let number = self.routines.iter().position(|known| *known == routine).unwrap_or(self.routines.len());
        if number == self.routines.len() {
            self.routines.push(routine);
        }
        Routine::new(number, 1.0)
    }

    fn block_product(&self, task: &Multiplication<'_>, block: usize, extent: Extent) -> BlockProduct {
        let is_indexed = self.machine.has_indexed_products;
        assert!(is_indexed || (task.blocks() == 1 && extent.lines == 1), "x is no plain matrix");
        let terms = task.packing.unwrap_or(CellLayout::NONE).terms;
        let width = task.places.len() * terms;
        let weight = |(column, value): (usize, f64)| {
            let index = column % width / terms;
            let place = if is_indexed { task.places[index] as usize } else { index };
            Weight { value, start: place * task.unit, term: column % terms }
        };
        let row = |row| task.matrix.row(row).within(block * width, (block + 1) * width).entries().map(weight).collect();

        let has_epilogue = self.machine.has_product_epilogue && task.packing.is_none();
        let first_sum = |&bits: &u32| match bits {
            _ if !has_epilogue => 0.0,
            _ if task.is_integer() => f64::from(bits as i32),
            _ => f64::from(f32::from_bits(bits)),
        };
        BlockProduct {
            rows: (0..task.rows()).map(row).collect(),
            extent,
            x_line_stride: task.x_line_stride,
            y_line_stride: task.y_line_stride,
            y_stride: task.y_stride,
            packing: task.packing,
            first_sums: (block == 0).then(|| task.bias.iter().map(first_sum).collect()),
            has_addend: has_epilogue && task.has_addend && block == 0,
            bounds: if has_epilogue && block + 1 == task.blocks() { task.bounds } else { Bounds::default() },
            has_workspace: !is_indexed,
        }
    }
}

impl Backend for ReferenceBackend {
    fn machine(&self) -> Machine {
        self.machine
    }

    fn reach(&self) -> usize {
        self.reach
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        Ok(Routine { can_fail: nest.can_fail(), ..self.add(ReferenceRoutine::Nest(nest.clone())) })
    }

    fn packing(&self, _: &LayerStep) -> Option<CellLayout> {
        self.packing
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, _: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        let mut blocks = vec![Vec::new(); task.blocks()];
        for (block, routines) in blocks.iter_mut().enumerate() {
            for &extent in task.extents {
                let product = self.block_product(task, block, extent);
                let workspace = if product.has_workspace { WORKSPACE_BYTES } else { 0 };
                routines.push(Routine { workspace, ..self.add(ReferenceRoutine::Product(product)) });
            }
        }
        Ok(blocks)
    }

    fn stencil(&mut self, stencil: &Stencil, _: &mut Constants) -> Routine {
        assert!(self.machine.has_masks);
        self.add(ReferenceRoutine::Stencil(stencil.clone()))
    }
}

impl ReferenceRoutine {
    pub fn run(&self, memory: &mut FlatMemory, arguments: &[Argument]) -> Result<(), Failure> {
        match self {
            Self::Nest(nest) => return nests::run(nest, memory, arguments),
            Self::Product(product) => product.run(memory, arguments),
            Self::Stencil(stencil) => run_stencil(stencil, memory, arguments),
        }
        Ok(())
    }
}

impl BlockProduct {
    fn run(&self, memory: &mut FlatMemory, arguments: &[Argument]) {
        assert_eq!(arguments.len(), 2 + usize::from(self.has_addend) + usize::from(self.has_workspace));
        if self.has_workspace {
            for byte in 0..WORKSPACE_BYTES {
                memory.set_number(&arguments[arguments.len() - 1], byte as isize, 255.0);
            }
        }
        let y = &arguments[1];
        let interleaved = self.packing.unwrap_or(CellLayout::NONE).outputs;
        for (row, weights) in self.rows.iter().enumerate() {
            for line in 0..self.extent.lines {
                for column in 0..self.extent.width {
                    let position = row / interleaved * self.y_stride + line * self.y_line_stride + column;
                    let index = (position * interleaved + row % interleaved) as isize;
                    let mut sum = match &self.first_sums {
                        Some(sums) => sums[row],
                        None => memory.number(y, index),
                    };
                    if self.has_addend {
                        sum += memory.number(&arguments[2], index);
                    }
                    for weight in weights {
                        sum += weight.value
                            * self.x_for(weight, line * self.x_line_stride + column, memory, &arguments[0]);
                    }
                    memory.set_number(y, index, clamped(sum, self.bounds));
                }
            }
        }
    }

    /// The element of x that a weight multiplies at a position.
    fn x_for(&self, weight: &Weight, position: usize, memory: &FlatMemory, x: &Argument) -> f64 {
        let Some(cell) = self.packing else { return memory.number(x, (weight.start + position) as isize) };
        let byte = (weight.start + position) * cell.terms + weight.term;
        let word = memory.load(x, (byte / size_of::<u32>()) as isize) as u32;
        word.to_le_bytes()[byte % size_of::<u32>()].into()
    }
}

fn run_stencil(stencil: &Stencil, memory: &mut FlatMemory, arguments: &[Argument]) {
    let [x, y, parameters] = arguments else { panic!("a stencil takes three pointers") };
    assert_eq!([x.element, parameters.element], [stencil.element; 2]);
    for channel in 0..stencil.channels {
        let bias_index = (channel * (1 + stencil.taps.len())) as isize;
        for position in 0..stencil.positions {
            let mut sum = if stencil.element == Element::F32 { memory.number(parameters, bias_index) } else { 0.0 };
            for (number, tap) in stencil.taps.iter().enumerate().filter(|(_, tap)| tap.is_inside[position]) {
                let weight = memory.number(parameters, bias_index + 1 + number as isize);
                sum += weight * memory.number(x, (channel * stencil.x_stride + position) as isize + tap.offset);
            }
            memory.set_number(y, (channel * stencil.y_stride + position) as isize, clamped(sum, stencil.bounds));
        }
    }
}

fn clamped(sum: f64, bounds: Bounds) -> f64 {
    let raised = sum.max(bounds.low.unwrap_or(f32::NEG_INFINITY).into());
    raised.min(bounds.high.unwrap_or(f32::INFINITY).into())
}
