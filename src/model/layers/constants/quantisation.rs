//! Follows weights through QuantizeLinear and DequantizeLinear, and ties scales and zero points to their elements.

use super::{Constant, Follower, StoredConstants, converted};
use crate::graph::WireId;
use crate::graph::operators::axis;
use crate::io::store::{Conversion, ElementTable, Store, StoredView};
use crate::matrix::{Declared, Dtype, Quantisation};

/// The inputs of both operators.
const SCALE: usize = 1;
const ZERO_POINT: usize = 2;

/// How a table of scales or zero points lies against the weights, if it has more than one number.
#[derive(Clone, Copy)]
pub(in crate::model::layers) struct ScaleAxis {
    /// The axis of the weights that it runs along, unless the operator names none that they have.
    pub axis: Option<usize>,
    /// How many elements of that axis each entry serves.
    pub block: usize,
}

impl StoredConstants {
    /// Ties a constant `table` to the elements of `view`. A table that is left out is `default` everywhere.
    ///
    /// The table is one number, or a vector along an axis, or has the view's rank.
    pub(in crate::model::layers) fn parameter(
        &self,
        table: Option<WireId>,
        default: f64,
        view: &StoredView,
        along: ScaleAxis,
        store: &Store,
    ) -> Option<ElementTable> {
        let Some(table) = table else { return Some(ElementTable::constant(default)) };
        let table = &self.get(table)?.view;
        let mut shape = vec![1; view.rank()];
        let mut blocks = vec![1; view.rank()];
        if table.count() != 1 {
            let axis = along.axis?;
            blocks[axis] = along.block;
            match table.rank() {
                1 => shape[axis] = table.count(),
                rank if rank == view.rank() => shape.clone_from(&table.shape),
                _ => return None,
            }
        }
        view.parameter(self.numbers(table, store), &shape, &blocks, store)
    }
}

impl Follower<'_> {
    /// The result of a DequantizeLinear.
    pub(super) fn dequantised(&self, source: &Constant) -> Option<Constant> {
        let (scale, zero_point) = self.scale_and_zero_point(&source.view)?;
        let conversion = match source.declared.stored_dtype()? {
            dtype if !dtype.is_float() => Conversion::Dequantise(Quantisation { scale, zero_point }),
            dtype if dtype.is_float8() && zero_point.unless_zero().is_none() => Conversion::Scale(scale),
            _ => return None,
        };
        Some(Constant { view: converted(&source.view, conversion)?, declared: self.input(SCALE)?.declared })
    }

    /// The result of a QuantizeLinear.
    pub(super) fn quantised(&self, source: &Constant) -> Option<Constant> {
        let declared = match (self.input(ZERO_POINT), self.operator.integer("output_dtype", 0)) {
            (Some(zero_point), _) => zero_point.declared,
            (None, 0) => Declared::U8,
            (None, data_type) => Declared(data_type),
        };
        let levels = 2f64.powi(declared.bits()? as i32);
        let (scale, zero_point) = self.scale_and_zero_point(&source.view)?;
        let lowest = match declared.stored_dtype()? {
            Dtype::I8 | Dtype::I16 => -levels / 2.0,
            Dtype::U8 | Dtype::U16 => 0.0,
            dtype if dtype.is_float8() && zero_point.unless_zero().is_none() => {
                return Some(Constant { view: to_float8(&source.view, scale, dtype)?, declared });
            }
            _ => return None,
        };
        let conversion = Conversion::Quantise {
            quantisation: Quantisation { scale, zero_point },
            lowest,
            highest: lowest + levels - 1.0,
        };
        Some(Constant { view: converted(&source.view, conversion)?, declared })
    }

    fn scale_and_zero_point(&self, view: &StoredView) -> Option<(ElementTable, ElementTable)> {
        let along = ScaleAxis {
            axis: axis(self.operator.integer("axis", 1), view.rank()).ok(),
            block: usize::try_from(self.operator.integer("block_size", 0)).ok()?.max(1),
        };
        let scale = self.constants.parameter(self.operator.input(SCALE), 1.0, view, along, self.store)?;
        let zero_point = self.constants.parameter(self.operator.input(ZERO_POINT), 0.0, view, along, self.store)?;
        Some((scale, zero_point))
    }
}

/// The elements of `view` divided by their scale, and rounded to floats of 8 bits.
fn to_float8(view: &StoredView, mut scale: ElementTable, dtype: Dtype) -> Option<StoredView> {
    if scale.values.contains(&0.0) {
        return None;
    }
    for value in &mut scale.values {
        *value = value.recip();
    }
    let divided = converted(view, Conversion::Scale(scale))?;
    converted(&divided, Conversion::Round(dtype))
}
