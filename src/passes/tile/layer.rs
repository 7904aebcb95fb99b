//! A layer as calls: for each tile and block, a copy of x and a product.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use super::Tiler;
use super::staging::{Staging, Tile};
use super::tiling::{Problem, Tiling};
use crate::error::Result;
use crate::graph::{Binary, Element, Tensor};
use crate::matrix::{Dtype, Sparse};
use crate::steps::{Access, Bounds, Call, Expression, Extent, Home, Layer, Multiplication, Routine, Sweep};

/// The routines of earlier products, by a digest of all that shapes them. The steps of a recurrent layer repeat one.
pub(super) type Known = HashMap<[u8; 32], Vec<Vec<Routine>>>;

impl Tiler<'_> {
    pub(super) fn layer(&mut self, layer: &Layer) -> Result<()> {
        let weights = layer.weights.values::<f32>();
        let density = weights.iter().filter(|&&weight| weight != 0.0).count() as f64 / weights.len() as f64;
        let problem = Problem { layer, machine: self.machine, density, direct_stride: self.direct_stride(layer) };
        let tiling = problem.best();
        let staging = &tiling.staging;
        let source = match layer.x.as_load().filter(|_| tiling.is_direct) {
            Some(x) => x.clone(),
            None => self.buffers.row_major(Element::F32, &[staging.elements()]),
        };
        self.add_margin(source.buffer, self.machine.overrun);
        let extents = extents(&tiling);
        let mut workspace = None;
        for group in 0..layer.groups {
            let routines = self.routines(layer, group, &tiling, &extents)?;
            if let Some(bytes @ 1..) = routines.iter().flatten().map(|routine| routine.workspace).max() {
                let buffer = *workspace.get_or_insert_with(|| self.buffers.add(Element::U8, 0, Home::Arena));
                self.buffers[buffer].count = self.buffers[buffer].count.max(bytes);
            }
            let channels = layer.shape[1] / layer.groups;
            for image in 0..layer.shape[0] {
                for lines in staging.down.tiles() {
                    for columns in staging.across.tiles() {
                        let extent = tiling.extent(lines.len(), columns.len());
                        let variant = extents.iter().position(|&own| own == extent).expect("every extent is listed");
                        for (block, routines) in routines.iter().enumerate() {
                            let first = group * channels + block * staging.channels;
                            let channels = first..(first + staging.channels).min((group + 1) * channels);
                            let tile = Tile { image, channels, lines: lines.clone(), columns: columns.clone() };
                            let mut call = self.product_call(layer, &tiling, &tile, &source, routines[variant])?;
                            call.pointers.extend(workspace.map(|buffer| self.pointer(&Access::whole(buffer, &[]), 0)));
                            self.calls.push(call);
                        }
                        self.end_turn();
                    }
                }
            }
        }
        if self.machine.has_bare_products {
            self.epilogue_apart(layer)?;
        }
        Ok(())
    }

    /// The elements between the rows of x, if each is a run in memory that needs no padding.
    fn direct_stride(&self, layer: &Layer) -> Option<usize> {
        let x = layer.x.as_load()?;
        let window = &layer.window;
        let is_pointwise = window.kernel == [1, 1] && window.strides == [1, 1] && window.pads == [(0, 0); 2];
        let has_runs = layer.shape[2] == 1 && (layer.shape[3] == 1 || x.strides[3] == 1);
        let can_overrun = self.machine.overrun == 0 || self.is_in_arena(x.buffer);
        usize::try_from(x.strides[1]).ok().filter(|_| is_pointwise && has_runs && can_overrun)
    }

    /// Adds the calls that copy a tile, and gives the one that multiplies it.
    fn product_call(
        &mut self,
        layer: &Layer,
        tiling: &Tiling,
        tile: &Tile,
        source: &Access,
        routine: Routine,
    ) -> Result<Call> {
        let x = if tiling.is_direct {
            source.moved(0, tile.image).moved(1, tile.channels.start)
        } else {
            self.sweeps(&tiling.staging.sweeps(&layer.x, tile, source.buffer))?;
            source.clone()
        };
        let channels = layer.shape[1] / layer.groups;
        let row = tile.image * layer.outputs() + tile.channels.start / channels * (layer.outputs() / layer.groups);
        let start = row * layer.y_stride + tile.lines.start * tiling.staging.across.output + tile.columns.start;
        let mut pointers = vec![self.pointer(&x, 0), self.pointer(&Access::whole(layer.y, &[]), start)];
        let takes_addend = tile.channels.start.is_multiple_of(channels) && !self.machine.has_bare_products;
        if let Some(addend) = layer.epilogue.addend.as_ref().filter(|_| takes_addend) {
            pointers.push(self.pointer(addend, start));
        }
        Ok(Call { routine, pointers })
    }

    fn routines(
        &mut self,
        layer: &Layer,
        group: usize,
        tiling: &Tiling,
        extents: &[Extent],
    ) -> Result<Vec<Vec<Routine>>> {
        let staging = &tiling.staging;
        let places = match self.direct_stride(layer).filter(|_| tiling.is_direct) {
            Some(stride) => (0..staging.channels).map(|channel| channel * stride).collect(),
            None => staging.places(),
        };
        let unit = places.iter().copied().fold(0, greatest_common_divisor);
        let places: Vec<u32> = match unit {
            // One row, or the same one repeated.
            0 => (0..places.len() as u32).collect(),
            _ => places.iter().map(|place| (place / unit) as u32).collect(),
        };
        let rows = layer.outputs() / layer.groups;
        let matrix = matrix_of(layer, group, staging);
        let epilogue = &layer.epilogue;
        let task = Multiplication {
            matrix: &matrix,
            places: &places,
            unit,
            y_stride: layer.y_stride,
            extents,
            strips: (layer.shape[0] * layer.positions()).div_ceil(self.machine.strip),
            x_line_stride: staging.across.extent(),
            y_line_stride: staging.across.output,
            weight_type: Dtype::F32,
            bias: bytemuck::cast_slice(&epilogue.bias[group * rows..][..rows]),
            has_addend: epilogue.addend.is_some(),
            bounds: epilogue.bounds,
        };
        let digest = digest(&task);
        if !self.multiplications.contains_key(&digest) {
            self.multiplications.insert(digest, self.backend.multiplication(&task, &mut self.constants)?);
        }
        Ok(self.multiplications[&digest].clone())
    }

    fn epilogue_apart(&mut self, layer: &Layer) -> Result<()> {
        let epilogue = &layer.epilogue;
        let shape = [layer.shape[0], layer.outputs(), layer.positions()];
        let y = Access::whole(layer.y, &shape);
        let mut value = self.buffers.load(&y);
        if epilogue.bias.iter().any(|&bias| bias != 0.0) {
            let bias = self.buffers.constant(&Tensor::from_f32(&[1, shape[1], 1], &epilogue.bias));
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

fn extents(tiling: &Tiling) -> Vec<Extent> {
    let mut extents = Vec::new();
    for lines in tiling.staging.down.tiles() {
        for columns in tiling.staging.across.tiles() {
            let extent = tiling.extent(lines.len(), columns.len());
            if !extents.contains(&extent) {
                extents.push(extent);
            }
        }
    }
    extents
}

fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// A group's scaled weights, by block, then tap, then channel. That is the order in which N:M groups lie.
fn matrix_of(layer: &Layer, group: usize, staging: &Staging) -> Sparse {
    let rows = layer.outputs() / layer.groups;
    let channels = layer.shape[1] / layer.groups;
    let taps = layer.window.kernel[0] * layer.window.kernel[1];
    let blocks = channels.div_ceil(staging.channels);
    let cols = blocks * taps * staging.channels;
    let mut matrix =
        Sparse { rows, cols, row_ids: Vec::new(), starts: vec![0], columns: Vec::new(), values: Vec::new() };
    for row in 0..rows {
        let output = group * rows + row;
        let weights = &layer.weights.values::<f32>()[output * channels * taps..];
        for block in 0..blocks {
            let first = block * staging.channels;
            for tap in 0..taps {
                for channel in first..channels.min(first + staging.channels) {
                    let weight = weights[channel * taps + tap] * layer.epilogue.scales[output];
                    if weight != 0.0 {
                        matrix.columns.push(((block * taps + tap) * staging.channels + channel - first) as u32);
                        matrix.values.push(weight.into());
                    }
                }
            }
        }
        if matrix.starts.last() != Some(&matrix.values.len()) {
            matrix.row_ids.push(row as u32);
            matrix.starts.push(matrix.values.len());
        }
    }
    matrix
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
        bias,
        has_addend,
        bounds,
        strips: _,
    } = task;
    let sizes = (matrix.cols, matrix.nnz(), places, unit, y_stride, extents, x_line_stride, y_line_stride);
    let mut hasher = Sha256::new();
    hasher.update(format!("{:?}", (sizes, weight_type, bias, has_addend, bounds, &matrix.row_ids, &matrix.starts)));
    hasher.update(bytemuck::cast_slice(&matrix.columns));
    hasher.update(bytemuck::cast_slice(&matrix.values));
    hasher.finalize().into()
}
