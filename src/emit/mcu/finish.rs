//! A layer's finish as a C function, which turns some of its sums into results. Layers that differ only in their
//! tables share one.

use crate::emit::c::model::nest::{qualifier, scalar_inner_loop};
use crate::lower::loops::{Nest, Operation};
use crate::lower::steps::WholeLayer;

/// The parameters and the body of a `finisher`, as `core.c` declares it.
pub(super) fn text(task: &WholeLayer<'_>) -> String {
    let nest = task.finish;
    let mut text = "(const void *const *operands, const struct ready *ready)\n{\n".to_owned();
    text += "    const ptrdiff_t outputs = ready->outputs, positions = ready->positions, stride = ready->stride;\n";
    let mut operand = 0;
    for (index, cursor) in nest.cursors.iter().enumerate() {
        let pointee = format!("{}{}", qualifier(nest, index), cursor.element.dtype());
        if index == task.sums_cursor {
            text += &format!("    {pointee} *p{index} = ready->sums;\n");
            continue;
        }
        let [by_output, by_position] = cursor.strides[..] else { unreachable!("a finish has two loops") };
        let start = format!("ready->first_output * {by_output} + ready->first_position * {by_position}");
        text += &format!("    {pointee} *const p{index} = ({pointee} *)(uintptr_t)operands[{operand}] + ({start});\n");
        text += &format!("    (void)p{index};\n");
        operand += 1;
    }
    let count = if nest.loops[1] == 1 { "1" } else { "positions" };
    text += &format!("    for (ptrdiff_t i0 = 0; i0 < outputs; i0++, p{} += stride) {{\n", task.sums_cursor);
    text + &scalar_inner_loop(nest, count) + "    }\n    (void)positions;\n}\n"
}

/// The modelled instructions for each iteration of a nest's innermost loop.
pub(super) fn instructions(nest: &Nest) -> f64 {
    /// Moving the pointers and branching, once that is shared by an unrolled loop.
    const LOOP: usize = 1;
    let is_needed = nest.needed();
    let takes_one = |&value: &usize| match nest.statements[value].operation {
        Operation::Constant(_) => false,
        Operation::Load(place) if place.shift.is_none() => nest.cursors[place.cursor].strides.last() != Some(&0),
        _ => true,
    };
    (nest.body.clone().filter(|&value| is_needed[value]).filter(takes_one).count() + LOOP) as f64
}
