//! A depthwise layer as C. Each vector of positions keeps its masks in registers while the channels pass.

use crate::emit::c::MOST_LANES;
use crate::emit::c::arrays::float_literal;
use crate::lower::steps::{Constants, Stencil};
use crate::matrix::Element;

/// A sum is split into this many, so that a multiply-add need not wait for the one before it.
const CHAINS: usize = 3;

/// The parameters and the body of its function.
pub(super) fn text(stencil: &Stencil, constants: &mut Constants) -> String {
    let Stencil { positions, channels, x_stride, y_stride, .. } = *stencil;
    let is_float = stencil.element == Element::F32;
    let (input, output, lanes) = if is_float { ("f32", "f32", "many_floats") } else { ("i16", "i32", "many_ints") };

    // Where each distinct mask starts among the constants.
    let mut masks = Vec::new();
    let mut sums = vec![format!("{lanes}_of(own[0])")];
    let taps = stencil.taps.iter().enumerate().filter(|(_, tap)| tap.is_inside.contains(&true));
    for (turn, (number, tap)) in taps.enumerate() {
        let mut mask = "many_ints_of(-1)".to_owned();
        if tap.is_inside.contains(&false) {
            let mut bytes: Vec<u8> = tap.is_inside.iter().map(|&is_inside| u8::MAX * u8::from(is_inside)).collect();
            bytes.resize(positions.max(MOST_LANES), 0);
            let start = constants.add(&bytes);
            if !masks.contains(&start) {
                masks.push(start);
            }
            mask = format!("mask{start}");
        }
        let from = format!("from + ({})", tap.offset);
        let weight = 1 + number;
        let term = if is_float {
            format!("own[{weight}] * many_as_floats(many_as_ints(many_whole_f32({from})) & {mask})")
        } else {
            format!("many_tap({from}, own + {weight}, {mask})")
        };
        match sums.get_mut(turn % CHAINS) {
            Some(sum) => *sum += &format!("\n                + {term}"),
            None => sums.push(term),
        }
    }
    let mut total = (0..sums.len()).map(|chain| format!("sum{chain}")).collect::<Vec<_>>().join(" + ");
    for (function, bound) in [("max", stencil.bounds.low), ("min", stencil.bounds.high)] {
        if let Some(bound) = bound {
            total = format!("many_{function}_floats({total}, many_floats_of({}))", float_literal(bound));
        }
    }
    let load_mask = |start: &usize| {
        format!(
            "        const many_ints mask{start} = many_load_i8((const i8 *)CONSTANTS + {start} + at, 1, SPC_LANES);\n"
        )
    };
    let masks: String = masks.iter().map(load_mask).collect();
    let sums: String = sums
        .iter()
        .enumerate()
        .map(|(chain, sum)| format!("            const {lanes} sum{chain} = {sum};\n"))
        .collect();
    let parameters = 1 + stencil.taps.len();
    format!(
        "(const void *x, void *y, const void *parameters)
{{
    const ptrdiff_t count = {positions} < SPC_LANES ? {positions} : SPC_LANES;
    for (ptrdiff_t done = 0; done < {positions}; done += SPC_LANES) {{
        const ptrdiff_t at = done + count > {positions} ? {positions} - count : done;
{masks}        for (ptrdiff_t channel = 0; channel < {channels}; channel++) {{
            const {input} *from = (const {input} *)x + channel * {x_stride} + at;
            const {input} *own = (const {input} *)parameters + channel * {parameters};
{sums}            many_store_{output}(({output} *)y + channel * {y_stride} + at, 1, (size_t)count, {total});
        }}
    }}
}}
"
    )
}
