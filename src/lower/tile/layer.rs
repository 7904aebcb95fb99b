//! A layer as calls: for each tile and block, a copy of x and a product.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use super::Tiler;
use super::integers::{Part, Sums};
use super::staging::Tile;
use super::tiling::{Problem, Tiling};
use super::weights::Columns;
use crate::error::Result;
use crate::graph::{Binary, Tensor};
use crate::lower::steps::{
    Access, Bounds, BufferId, CellLayout, Expression, Extent, Finish, Home, LayerStep, Multiplication, Routine,
    RoutineCall, Sweep,
};
use crate::matrix::{Dtype, Element};

/// The routines of earlier products, by a digest of all that shapes them. The steps of a recurrent layer repeat one.
pub(super) type Known = HashMap<[u8; 32], Vec<Vec<Routine>>>;

/// What all the calls of a layer share.
struct Job<'a> {
    layer: &'a LayerStep,
    packing: Option<CellLayout>,
    tiling: Tiling,
    extents: Vec<Extent>,
    /// x itself, or where its tiles are copied to.
    source: Access,
    /// An integer layer's sums, and what becomes of them.
    finish: Option<(Sums, Finish)>,
    workspace: Option<BufferId>,
}

impl Tiler<'_> {
    pub(super) fn layer(&mut self, layer: &LayerStep) -> Result<()> {
        let weights = layer.scaled_weights();
        let weights = weights.values::<f32>();
        let mut job = self.job(layer, weights);
        if job.tiling.is_direct {
            // No loop copies x, so none would check it.
            self.scan(&layer.shape, self.watched_loads(layer.x.accesses()))?;
            self.end_turn();
        }
        for (group, weights) in weights.chunks(weights.len() / layer.groups).enumerate() {
            let routines = self.routines(&job, group, weights)?;
            if let Some(bytes @ 1..) = routines.iter().flatten().map(|routine| routine.workspace).max() {
                let buffer = *job.workspace.get_or_insert_with(|| self.buffers.add(Element::U8, 0, Home::Arena));
                self.buffers[buffer].count = self.buffers[buffer].count.max(bytes);
            }
            let rows = layer.outputs() / layer.groups;
            for image in 0..layer.shape[0] {
                for lines in job.tiling.staging.down.tiles() {
                    for columns in job.tiling.staging.across.tiles() {
                        let part =
                            Part { image, outputs: group * rows..(group + 1) * rows, lines: lines.clone(), columns };
                        self.tile(&job, group, &part, &routines)?;
                    }
                }
            }
        }
        if self.machine.has_bare_products {
            self.epilogue_apart(layer)?;
        }
        Ok(())
    }

    fn job<'a>(&mut self, layer: &'a LayerStep, weights: &[f32]) -> Job<'a> {
        let packing = if layer.is_integer() { self.backend.packing(layer) } else { None };
        let nonzeros = weights.iter().filter(|&&weight| weight != 0.0 || packing.is_some()).count();
        let density = nonzeros as f64 / weights.len() as f64;
        let direct_stride = self.direct_stride(layer);
        let tiling = Problem { layer, packing, machine: self.machine, density, direct_stride }.best();
        let staging = &tiling.staging;
        let source = match (layer.x.as_load().filter(|_| tiling.is_direct), packing) {
            (Some(x), _) => x.clone(),
            (_, Some(packing)) => {
                let cells = packing.cells_of_taps(layer).map_or(staging.elements(), |cells| cells * staging.plane());
                self.buffers.row_major(Element::I32, &[cells * packing.terms / size_of::<i32>()])
            }
            _ => self
                .buffers
                .row_major(if layer.is_integer() { Element::I16 } else { Element::F32 }, &[staging.elements()]),
        };
        self.add_margin(source.buffer, packing.map_or(self.machine.overrun, |own| own.positions * own.terms));
        let extents = tiling.extents();
        let finish = layer.is_integer().then(|| {
            let sums = self.sums(layer, &tiling, &extents, packing.unwrap_or(CellLayout::NONE));
            (sums, self.finish_of(layer, packing.is_some(), packing.is_some()))
        });
        Job { layer, packing, tiling, extents, source, finish, workspace: None }
    }

    /// A packed product fills whole panels, of outputs and of positions.
    fn sums(&mut self, layer: &LayerStep, tiling: &Tiling, extents: &[Extent], packing: CellLayout) -> Sums {
        let down = &tiling.staging.down;
        let across = &tiling.staging.across;
        let has_lines = extents.iter().any(|extent| extent.lines > 1);
        let line_stride = across.tile.next_multiple_of(if has_lines { packing.positions } else { 1 });
        let row_stride = (down.tile * line_stride).next_multiple_of(packing.positions);
        let rows = (layer.outputs() / layer.groups).next_multiple_of(packing.panel_rows);
        let buffer = self.buffers.add(Element::I32, rows * row_stride, Home::Arena);
        Sums { buffer, group: packing.outputs, line_stride, row_stride }
    }

    /// The elements between the rows of x, if each is a run in memory that needs no padding.
    fn direct_stride(&self, layer: &LayerStep) -> Option<usize> {
        let x = layer.x.as_load().filter(|_| !layer.is_integer())?;
        let window = &layer.window;
        let is_pointwise = window.kernel == [1, 1] && window.strides == [1, 1] && window.pads == [(0, 0); 2];
        let has_runs = layer.shape[2] == 1 && (layer.shape[3] == 1 || x.strides[3] == 1);
        let can_overrun = self.machine.overrun == 0 || self.is_in_arena(x.buffer);
        usize::try_from(x.strides[1]).ok().filter(|_| is_pointwise && has_runs && can_overrun)
    }

    fn tile(&mut self, job: &Job<'_>, group: usize, part: &Part, routines: &[Vec<Routine>]) -> Result<()> {
        let layer = job.layer;
        let staging = &job.tiling.staging;
        let extent = job.tiling.extent(part.lines.len(), part.columns.len());
        let variant = job.extents.iter().position(|&own| own == extent).expect("every extent is listed");
        let row = part.image * layer.outputs() + part.outputs.start;
        let start = row * layer.y_stride + part.lines.start * staging.across.output + part.columns.start;
        for (block, routines) in routines.iter().enumerate() {
            let x = self.stage(job, group, block, part)?;
            let y = match &job.finish {
                Some((sums, _)) => self.pointer(&Access::whole(sums.buffer, &[]), 0),
                None => self.pointer(&Access::whole(layer.y, &[]), start),
            };
            let mut pointers = vec![self.pointer(&x, 0), y];
            let addend = layer.epilogue.addend.as_ref().filter(|_| block == 0 && !self.machine.has_bare_products);
            pointers.extend(addend.map(|addend| self.pointer(addend, start)));
            pointers.extend(job.workspace.map(|buffer| self.pointer(&Access::whole(buffer, &[]), 0)));
            self.calls.push(RoutineCall { routine: routines[variant], pointers });
        }
        if let Some((sums, finish)) = &job.finish {
            self.finish(finish, sums, part)?;
        }
        self.end_turn();
        Ok(())
    }

    /// Adds the calls that copy one block of a tile, and gives where the product finds it.
    fn stage(&mut self, job: &Job<'_>, group: usize, block: usize, part: &Part) -> Result<Access> {
        let layer = job.layer;
        let staging = &job.tiling.staging;
        let buffer = job.source.buffer;
        let channels = layer.shape[1] / layer.groups;
        let tile = |first: usize, count: usize| Tile {
            image: part.image,
            channels: first + block * staging.channels..first + count.min((block + 1) * staging.channels),
            lines: part.lines.clone(),
            columns: part.columns.clone(),
        };
        let own = tile(group * channels, channels);
        let sweeps = match job.packing {
            _ if job.tiling.is_direct => return Ok(job.source.moved(0, part.image).moved(1, own.channels.start)),
            Some(packing) => {
                layer.pack(packing, staging, &tile(0, channels.div_ceil(packing.terms)), group * channels, buffer)
            }
            None if layer.is_integer() => {
                staging.sweeps(&layer.centred(), &Expression::integer(0, Element::I32), &own, buffer)
            }
            None => staging.sweeps(&layer.x, &Expression::float(0.0), &own, buffer),
        };
        self.sweeps(&sweeps)?;
        Ok(job.source.clone())
    }

    /// Where the rows of x start, and how the weights' columns lie.
    fn places(&self, job: &Job<'_>) -> (Vec<usize>, Columns) {
        let layer = job.layer;
        let staging = &job.tiling.staging;
        let CellLayout { terms, .. } = job.packing.unwrap_or(CellLayout::NONE);
        let spanning = job.packing.and_then(|own| own.cells_of_taps(layer).zip(own.words_of_tap(layer)));
        let (places, channels): (Vec<usize>, usize) =
            match (self.direct_stride(layer).filter(|_| job.tiling.is_direct), spanning) {
                (Some(stride), _) => {
                    ((0..staging.channels).map(|channel| channel * stride).collect(), staging.channels)
                }
                (_, Some((cells, words))) => {
                    ((0..cells).map(|cell| cell * staging.plane()).collect(), words * size_of::<i32>())
                }
                _ => (staging.places(), staging.channels * terms),
            };
        let parts = if job.packing.is_some() { layer.byte_parts() } else { 1 };
        (places.repeat(parts), Columns { channels, width: places.len() * terms, parts })
    }

    fn routines(&mut self, job: &Job<'_>, group: usize, weights: &[f32]) -> Result<Vec<Vec<Routine>>> {
        let layer = job.layer;
        let staging = &job.tiling.staging;
        let (places, columns) = self.places(job);
        let unit = places.iter().copied().fold(0, greatest_common_divisor);
        let places: Vec<u32> = match unit {
            // One row, or the same one repeated.
            0 => (0..places.len() as u32).collect(),
            _ => places.iter().map(|place| (place / unit) as u32).collect(),
        };
        let rows = layer.outputs() / layer.groups;
        let sums = job.finish.as_ref().map(|(sums, _)| sums);
        let task = Multiplication {
            matrix: &columns.matrix(layer, weights),
            places: &places,
            unit,
            y_stride: sums.map_or(layer.y_stride, |sums| sums.row_stride),
            extents: &job.extents,
            strips: (layer.shape[0] * layer.positions()).div_ceil(self.machine.strip),
            x_line_stride: staging.across.extent(),
            y_line_stride: sums.map_or(staging.across.output, |sums| sums.line_stride),
            weight_type: if job.packing.is_some() { Dtype::I8 } else { layer.weight_type() },
            packing: job.packing,
            bias: &layer.bias_words()[group * rows..][..rows],
            has_addend: layer.epilogue.addend.is_some(),
            bounds: layer.epilogue.bounds,
        };
        let digest = digest(&task);
        if !self.multiplications.contains_key(&digest) {
            self.multiplications.insert(digest, self.backend.multiplication(&task, &mut self.constants)?);
        }
        Ok(self.multiplications[&digest].clone())
    }

    fn epilogue_apart(&mut self, layer: &LayerStep) -> Result<()> {
        let epilogue = &layer.epilogue;
        let shape = [layer.shape[0], layer.outputs(), layer.positions()];
        let y = Access::whole(layer.y, &shape);
        let mut value = self.buffers.load(&y);
        if epilogue.bias.iter().any(|&bias| bias != 0.0) {
            let bias = self.buffers.constant(&Tensor::from_reals(Element::F32, &[1, shape[1], 1], &epilogue.bias));
            value = Expression::binary(Binary::Add, value, bias);
        }
        if let Some(addend) = &epilogue.addend {
            let addend = Access { strides: y.strides.clone(), ..addend.clone() };
            value = Expression::binary(Binary::Add, value, self.buffers.load(&addend));
        }
        if value.size == 1 && epilogue.bounds == Bounds::default() {
            return Ok(());
        }
        self.sweep(&Sweep::map(&shape, y, epilogue.bounds.apply(value)))
    }
}

fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

fn digest(task: &Multiplication<'_>) -> [u8; 32] {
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
    let sizes = (matrix.cols, matrix.nnz(), places, unit, y_stride, extents, x_line_stride, y_line_stride);
    let mut hasher = Sha256::new();
    hasher.update(format!(
        "{:?}",
        (sizes, weight_type, packing, bias, has_addend, bounds, &matrix.row_ids, &matrix.starts)
    ));
    hasher.update(bytemuck::cast_slice(&matrix.columns));
    hasher.update(bytemuck::cast_slice(&matrix.values));
    hasher.finalize().into()
}
