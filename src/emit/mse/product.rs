//! The code and blobs of one matrix's product.

use super::strips::Generator;
use super::tiling::Tiling;
use super::{Window, blobs, support};
use crate::emit::{Array, Blob, Interface, Kernel};
use crate::error::Result;
use crate::limits::Limits;
use crate::matrix::{Dtype, Layer, Layout, Pattern, Sparse};

/// Position 0 and position 1 of a group, twice: indices that `mmkset` accepts.
const IDLE_INDICES: u8 = 0x44;

#[derive(Clone, Copy)]
pub(super) struct Engine {
    /// The side of a matrix register.
    pub tile: usize,
    /// The window that the user asked for. By default the best for each matrix.
    pub window: Option<Window>,
}

pub(super) struct Product {
    pub kernel: Kernel,
    pub tiling: Tiling,
}

impl Engine {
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
    ) -> Result<Product> {
        let tile = self.tile;
        if is_sparse {
            layer.align_groups(Pattern::TWO_OF_FOUR.m());
        }
        limits.check_memory("its tiling", 32 * (layer.matrix.rows / tile) as u128)?;
        let tiling = Tiling::new(layer, tile, is_sparse, layout, self.window);
        limits.check_memory("its tiles", 4 * tiling.stored_values())?;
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
            blobs.push(Blob { array: "index", overrun: (4 * tile * tile, IDLE_INDICES) });
        }
        let generator = Generator { layer, tiling: &tiling, layout, step_type: steps.dtype, count_type: windows.dtype };
        let Window { tall, wide } = tiling.window;
        let dense = if is_sparse { "" } else { " --dense" };
        let kernel = Kernel {
            interface: Interface { defines: vec![("TILE", tile)], ..Interface::new(layout, generator.workspace_max()) },
            options: format!("--target mse --tile {tile} --reg-window {tall}x{wide}{dense}"),
            notes: generator.notes(),
            preamble: support::PREAMBLE.to_owned(),
            arrays: vec![
                Array::values(Dtype::F32, encoded.values),
                Array::bytes("index", encoded.index),
                steps,
                windows,
            ],
            blobs,
            functions: vec![generator.workspace_function(symbol), generator.product_function(symbol)],
        };
        Ok(Product { kernel, tiling })
    }
}
