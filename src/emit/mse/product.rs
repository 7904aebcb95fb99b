//! The code and blobs of one matrix's product.

use super::tiling::MseTiling;
use super::writer::MseWriter;
use super::{RegisterWindow, blobs, support};
use crate::emit::{Array, Blob, Interface, Kernel};
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Layout, Pattern, Sparse};

/// What fills the indices past their end: the positions 0 and 1 of a group, twice, which `mmkset` accepts.
const IDLE_INDICES: u8 = 0x44;
/// A generous bound on the memory that the tiling takes for each tile of rows.
const BYTES_PER_ROW_TILE: u128 = 32;

/// The engine that kernels are generated for.
#[derive(Clone, Copy)]
pub(super) struct MseEngine {
    /// The side of a matrix register.
    pub tile: usize,
    /// The window that the user asked for. By default the best for each matrix.
    pub window: Option<RegisterWindow>,
}

/// A matrix's kernel, and the tiling that it was written for.
pub(super) struct MseProduct {
    pub kernel: Kernel,
    pub tiling: MseTiling,
}

impl MseEngine {
    /// Generates `spc_SYMBOL` and `spc_SYMBOL_workspace`.
    ///
    /// A layer that `is_sparse` must fit 2:4. It gains a column map if its groups have to be aligned.
    pub fn product(
        self,
        symbol: &str,
        layer: &mut Layer<Sparse>,
        layout: Layout,
        is_sparse: bool,
        limits: &Limits,
    ) -> Result<MseProduct> {
        let tile = self.tile;
        if is_sparse {
            layer.align_groups(Pattern::TWO_OF_FOUR.m());
        }
        limits.check_memory("its tiling", BYTES_PER_ROW_TILE * (layer.matrix.rows / tile) as u128)?;
        let tiling = MseTiling::new(layer, tile, is_sparse, layout, self.window);
        limits.check_memory("its tiles", size_of::<f32>() as u128 * tiling.stored_values())?;
        let encoded = blobs::encode(&layer.matrix, &tiling);
        let steps = Array::narrowest("steps", encoded.steps);
        let windows = Array::narrowest("windows", encoded.windows);

        let mut blobs = Vec::from(["values", "steps", "windows"].map(Blob::exact));
        for (array, map) in [("row_map", &layer.row_map), ("col_map", &layer.col_map)] {
            if map.is_some() {
                blobs.push(Blob::exact(array));
            }
        }
        if is_sparse {
            // A load of the mask takes a whole register, wherever in the indices it starts.
            blobs.push(Blob { array: "index", overrun: size_of::<f32>() * tile * tile, filler: IDLE_INDICES });
        }
        let writer = MseWriter { layer, tiling: &tiling, layout, step_type: steps.dtype, count_type: windows.dtype };
        let RegisterWindow { tall, wide } = tiling.window;
        let dense = if is_sparse { "" } else { " --dense" };
        let kernel = Kernel {
            interface: Interface { defines: vec![("TILE", tile)], ..Interface::new(layout, writer.workspace_max()) },
            options: format!("--target mse --tile {tile} --reg-window {tall}x{wide}{dense}"),
            notes: writer.notes(),
            preamble: support::PREAMBLE.to_owned(),
            arrays: vec![
                Array::values(Dtype::F32, encoded.values),
                Array::bytes("index", encoded.index),
                steps,
                windows,
            ],
            blobs,
            functions: vec![writer.workspace_function(symbol), writer.product_function(symbol)],
        };
        Ok(MseProduct { kernel, tiling })
    }
}
