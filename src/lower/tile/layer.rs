//! A layer as calls. For each tile of positions and each block of channels, x is copied and then multiplied.
//!
//! A float product sums straight into y. An integer one sums into a small buffer, which is finished after each tile.
//!
//! The parent module defines tile, block, group and extent. A tiling is *direct* if the products read x where it is.

use sha2::{Digest, Sha256};

use super::integers::{OutputTile, PendingSums, SumLayout};
use super::staging::InputTile;
use super::tiling::{LayerTiling, TilingProblem};
use super::weights::ColumnOrder;
use super::{Tiler, costs, packing};
use crate::error::{Error, Result};
use crate::graph::{Binary, Tensor};
use crate::lower::steps::{
    Access, Bounds, BufferId, CellLayout, Expression, Extent, Home, LayerStep, Multiplication, Pointer, Routine,
    RoutineCall, Sweep, Usage,
};
use crate::matrix::{Dtype, Element};

/// What all the calls of a layer share.
struct TiledLayer<'a> {
    layer: &'a LayerStep,
    packing: Option<CellLayout>,
    tiling: LayerTiling,
    extents: Vec<Extent>,
    /// x itself if the tiling is direct, or else where its tiles are copied to.
    source: Access,
    /// Where the products leave their sums, in an integer layer.
    sums: Option<PendingSums>,
    /// The scratch memory that the products ask for, if they do.
    workspace: Option<BufferId>,
}

impl Tiler<'_> {
    /// Adds the calls of a layer that is not depthwise.
    pub(super) fn layer(&mut self, layer: &LayerStep) -> Result<()> {
        if self.byte_layer(layer)? {
            return Ok(());
        }
        let weights = layer.scaled_weights();
        let mut tiled = self.choose_tiles(layer, &weights);
        if tiled.tiling.is_direct() {
            // No loop copies x, so none would check it for NaNs.
            self.scan(&layer.shape, self.watched_loads(layer.x.accesses()))?;
            self.end_iteration();
        }
        let rows = layer.group_outputs();
        for group in 0..layer.groups {
            let routines = self.product_routines(&tiled, group, &weights.rows(group * rows..(group + 1) * rows))?;
            self.reserve_workspace(&mut tiled, &routines);
            self.group(&tiled, group, &routines)?;
        }
        if !self.machine.has_product_epilogue {
            self.separate_epilogue(layer)?;
        }
        Ok(())
    }

    /// Chooses a layer's tiling, and adds the buffers that it needs.
    fn choose_tiles<'a>(&mut self, layer: &'a LayerStep, weights: &Tensor) -> TiledLayer<'a> {
        let packing = if layer.is_integer() { self.backend.packing(layer) } else { None };
        // A packed product skips no zeros.
        let multiplied = if packing.is_some() { weights.count() } else { weights.each_nonzero().count() };
        let density = multiplied as f64 / weights.count() as f64;
        let direct_stride = self.direct_stride(layer);
        let tiling = costs::cheapest(&TilingProblem { layer, packing, machine: self.machine, density, direct_stride });
        let extents = tiling.extents();

        let source = match layer.x.as_load() {
            Some(x) if tiling.is_direct() => x.clone(),
            _ => self.staging_buffer(layer, &tiling, packing),
        };
        // A product may read this many bytes past the end of x. A packed one rounds each line up to whole panels.
        let overrun = match packing {
            Some(packing) => packing.positions * packing.terms,
            None => self.machine.overrun,
        };
        self.add_margin(source.buffer, overrun);

        let mut sums = None;
        if layer.is_integer() {
            let layout = sum_layout(layer, &tiling, &extents, packing.unwrap_or(CellLayout::NONE));
            sums = Some(self.product_sums(layer, layout, packing));
        }
        TiledLayer { layer, packing, tiling, extents, source, sums, workspace: None }
    }

    /// The elements between the channels of x, if a product can read x without a copy. That takes a 1x1 float layer in
    /// which each channel is a run of neighbouring elements.
    fn direct_stride(&self, layer: &LayerStep) -> Option<usize> {
        let x = layer.x.as_load()?;
        let window = &layer.window;
        let [height, width] = layer.input_lengths();
        let is_pointwise = window.kernel == [1, 1] && window.strides == [1, 1] && window.pads == [(0, 0); 2];
        let has_runs = height == 1 && (width == 1 || x.strides[3] == 1);
        let can_overrun = self.machine.overrun == 0 || self.is_in_arena(x.buffer);
        if layer.is_integer() || !is_pointwise || !has_runs || !can_overrun {
            return None;
        }
        usize::try_from(x.strides[1]).ok()
    }

    /// A new buffer for the copy of one block of one tile.
    fn staging_buffer(&mut self, layer: &LayerStep, tiling: &LayerTiling, packing: Option<CellLayout>) -> Access {
        let staging = &tiling.staging;
        let Some(packing) = packing else {
            return self.buffers.row_major(layer.staged_element(), &[staging.elements()]);
        };
        let cells = match packing.cells_of_taps(layer) {
            Some(cells) => cells * staging.plane(),
            None => staging.elements(),
        };
        self.buffers.row_major(Element::I32, &[cells * packing.terms / size_of::<i32>()])
    }

    fn reserve_workspace(&mut self, tiled: &mut TiledLayer<'_>, routines: &[Vec<Routine>]) {
        let bytes = routines.iter().flatten().map(|routine| routine.workspace).max().unwrap_or(0);
        if bytes > 0 {
            let buffer = *tiled.workspace.get_or_insert_with(|| self.buffers.add(Element::U8, 0, Home::Arena));
            self.buffers[buffer].count = self.buffers[buffer].count.max(bytes);
        }
    }

    /// Adds the calls of one group, with an iteration for each tile.
    fn group(&mut self, tiled: &TiledLayer<'_>, group: usize, routines: &[Vec<Routine>]) -> Result<()> {
        let staging = &tiled.tiling.staging;
        let rows = tiled.layer.group_outputs();
        for image in 0..tiled.layer.batch() {
            for lines in staging.down.tiles() {
                for columns in staging.across.tiles() {
                    let outputs = group * rows..(group + 1) * rows;
                    self.tile(tiled, group, &OutputTile { image, outputs, lines: lines.clone(), columns }, routines)?;
                    self.end_iteration();
                }
            }
        }
        Ok(())
    }

    /// Adds the calls of one tile. `routines` has, for each block, a routine for each extent.
    fn tile(
        &mut self,
        tiled: &TiledLayer<'_>,
        group: usize,
        tile: &OutputTile,
        routines: &[Vec<Routine>],
    ) -> Result<()> {
        let layer = tiled.layer;
        let extent = tiled.tiling.extent(tile.lines.len(), tile.columns.len());
        let extent_index = tiled.extents.iter().position(|&listed| listed == extent).expect("every extent is listed");
        let y = tile.corner_of(&layer.y_image().access);
        let y_pointer = match &tiled.sums {
            Some(sums) => self.buffer_pointer(sums.buffer, Usage::Write),
            None => self.tensor_pointer(&y, &tile.shape(), Usage::Write),
        };
        for (block, routines) in routines.iter().enumerate() {
            let mut pointers = vec![self.stage(tiled, group, block, tile)?, y_pointer];
            // The first block starts the sums, so it is the one that takes the addend.
            if let Some(addend) = &layer.epilogue.addend
                && block == 0
                && self.machine.has_product_epilogue
            {
                let addend = Access { buffer: addend.buffer, offset: addend.offset + y.offset, ..y.clone() };
                pointers.push(self.tensor_pointer(&addend, &tile.shape(), Usage::Read));
            }
            if let Some(workspace) = tiled.workspace {
                pointers.push(self.buffer_pointer(workspace, Usage::Write));
            }
            self.step.calls.push(RoutineCall { routine: routines[extent_index], pointers });
        }
        if let Some(sums) = &tiled.sums {
            self.finish_sums(sums, tile)?;
        }
        Ok(())
    }

    /// Adds the calls that copy one block of a tile, and gives where the product finds it.
    fn stage(&mut self, tiled: &TiledLayer<'_>, group: usize, block: usize, tile: &OutputTile) -> Result<Pointer> {
        let layer = tiled.layer;
        let staging = &tiled.tiling.staging;
        let buffer = tiled.source.buffer;
        let first_channel = group * layer.group_channels();
        // This block's part of a group that has `count` channels, or cells, starting at `first`.
        let block_of = |first: usize, count: usize| InputTile {
            image: tile.image,
            channels: first + block * staging.channels..first + count.min((block + 1) * staging.channels),
            lines: tile.lines.clone(),
            columns: tile.columns.clone(),
        };
        let input = block_of(first_channel, layer.group_channels());
        if tiled.tiling.is_direct() {
            let x = tiled.source.moved(0, tile.image).moved(1, input.channels.start);
            return Ok(self.tensor_pointer(&x, &[1, input.channels.len(), 1, tile.columns.len()], Usage::Read));
        }
        let sweeps = match tiled.packing {
            Some(cell) => {
                let cells = block_of(0, layer.group_channels().div_ceil(cell.terms));
                packing::Packer { layer, cell, staging, first_channel, buffer }.sweeps(&cells)
            }
            None => {
                let x = layer.staged_value();
                staging.sweeps(&x, &Expression::integer(0, x.element), &input, buffer)
            }
        };
        self.sweeps(&sweeps)?;
        Ok(self.buffer_pointer(buffer, Usage::Read))
    }

    /// For each block of a group with these weights, a routine for each extent.
    fn product_routines(
        &mut self,
        tiled: &TiledLayer<'_>,
        group: usize,
        weights: &Tensor,
    ) -> Result<Vec<Vec<Routine>>> {
        let layer = tiled.layer;
        let across = &tiled.tiling.staging.across;
        let (starts, columns) = tiled.row_starts();
        // The backend gets the starts as multiples of their greatest common divisor.
        let unit = starts.iter().copied().fold(0, greatest_common_divisor);
        let places: Vec<u32> = match unit {
            // x has one row, or the same one repeated.
            0 => (0..starts.len() as u32).collect(),
            _ => starts.iter().map(|start| (start / unit) as u32).collect(),
        };
        let (y_stride, y_line_stride) = match &tiled.sums {
            Some(sums) => (sums.layout.row_stride, sums.layout.line_stride),
            None => (layer.y_stride, across.output),
        };
        let rows = layer.group_outputs();
        self.multiplication(&Multiplication {
            matrix: &columns.matrix(layer, weights),
            places: &places,
            unit,
            y_stride,
            extents: &tiled.extents,
            strips: (layer.batch() * layer.positions()).div_ceil(self.machine.strip),
            x_line_stride: across.extent(),
            y_line_stride,
            weight_type: if tiled.packing.is_some() { Dtype::I8 } else { layer.weight_type() },
            packing: tiled.packing,
            bias: &layer.bias_words()[group * rows..][..rows],
            has_addend: layer.epilogue.addend.is_some(),
            bounds: layer.epilogue.bounds,
        })
    }

    /// Asks the backend for a product's routines, unless an earlier product was the same.
    fn multiplication(&mut self, task: &Multiplication<'_>) -> Result<Vec<Vec<Routine>>> {
        let digest = digest(task);
        if let Some(routines) = self.multiplications.get(&digest) {
            return Ok(routines.clone());
        }
        let routines = self.backend.multiplication(task, &mut self.constants)?;
        if routines.len() != task.blocks() || routines.iter().any(|block| block.len() != task.extents.len()) {
            return Err(Error::internal("a product lacks a routine for some block or extent"));
        }
        self.routines.extend(routines.iter().flatten().map(|routine| routine.number));
        self.multiplications.insert(digest, routines.clone());
        Ok(routines)
    }

    /// Adds a sweep over y that applies the epilogue, for a machine whose products cannot.
    fn separate_epilogue(&mut self, layer: &LayerStep) -> Result<()> {
        let epilogue = &layer.epilogue;
        let has_bias = epilogue.bias.iter().any(|&bias| bias != 0.0);
        if !has_bias && epilogue.addend.is_none() && epilogue.bounds == Bounds::default() {
            return Ok(());
        }
        let shape = [layer.batch(), layer.outputs(), layer.positions()];
        let strides = [layer.outputs() * layer.y_stride, layer.y_stride, 1].map(|stride| stride as isize);
        let y = Access::new(layer.y, 0, &strides, &shape);
        let mut value = self.buffers.load(&y);
        if has_bias {
            let bias = Tensor::from_reals(Element::F32, &[1, layer.outputs(), 1], &epilogue.bias);
            value = Expression::binary(Binary::Add, value, self.buffers.constant(&bias));
        }
        if let Some(addend) = &epilogue.addend {
            let addend = Access { strides: y.strides.clone(), ..addend.clone() };
            value = Expression::binary(Binary::Add, value, self.buffers.load(&addend));
        }
        self.sweep(&Sweep::map(&shape, y, epilogue.bounds.apply(value)))
    }
}

impl TiledLayer<'_> {
    /// The element at which each of a block's rows of x starts, and how the weights' columns lie to match.
    ///
    /// A row of x is what one column of weights multiplies: one channel, or one cell, under one tap. Where a weight is
    /// split into several bytes, the rows repeat for each of them.
    fn row_starts(&self) -> (Vec<usize>, ColumnOrder) {
        let staging = &self.tiling.staging;
        let cell = self.packing.unwrap_or(CellLayout::NONE);
        let evenly_spaced = |rows: usize, stride: usize| (0..rows).map(|row| row * stride).collect::<Vec<_>>();
        let (starts, channels) = if let Some(stride) = self.tiling.direct_stride {
            (evenly_spaced(staging.channels, stride), staging.channels)
        } else if let Some(cells) = cell.cells_of_taps(self.layer) {
            (evenly_spaced(cells, staging.plane()), self.layer.group_channels().next_multiple_of(size_of::<i32>()))
        } else {
            (staging.places(), staging.channels * cell.terms)
        };
        let addends = if self.packing.is_some() { self.layer.bytes_per_level() } else { 1 };
        (starts.repeat(addends), ColumnOrder { channels, width: starts.len() * cell.terms, addends })
    }
}

/// How a tile's integer sums lie. A packed product fills whole panels, of outputs and of positions.
fn sum_layout(layer: &LayerStep, tiling: &LayerTiling, extents: &[Extent], cell: CellLayout) -> SumLayout {
    let has_lines = extents.iter().any(|extent| extent.lines > 1);
    let line_stride = tiling.staging.across.tile.next_multiple_of(if has_lines { cell.positions } else { 1 });
    let row_stride = (tiling.staging.down.tile * line_stride).next_multiple_of(cell.positions);
    let rows = layer.group_outputs().next_multiple_of(cell.panel_rows);
    SumLayout { rows, interleaved: cell.outputs, line_stride, row_stride }
}

pub(super) fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// A hash of all that decides what a product's routines compute.
fn digest(task: &Multiplication<'_>) -> [u8; 32] {
    // Every field is named, so that a new one cannot be forgotten.
    let Multiplication {
        matrix,
        places,
        unit,
        y_stride,
        extents,
        x_line_stride,
        y_line_stride,
        weight_type,
        packing,
        bias,
        has_addend,
        bounds,
        strips: _,
    } = task;
    let mut hasher = Sha256::new();
    hasher.update(format!("{places:?} {unit} {y_stride} {extents:?} {x_line_stride} {y_line_stride} "));
    hasher.update(format!("{weight_type:?} {packing:?} {bias:?} {has_addend} {bounds:?} "));
    hasher.update(format!("{} {} {:?} {:?}", matrix.cols, matrix.nnz(), matrix.row_ids, matrix.starts));
    hasher.update(bytemuck::cast_slice(&matrix.columns));
    hasher.update(bytemuck::cast_slice(&matrix.values));
    hasher.finalize().into()
}
