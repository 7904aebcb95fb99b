//! A depthwise layer as C. Each vector of positions keeps its masks in registers while the channels pass.

use crate::emit::c::MOST_LANES;
use crate::emit::c::arrays::float_literal;
use crate::lower::steps::{Constants, Stencil};
use crate::matrix::Element;

/// A sum is split into this many partial sums, so that a multiply-add need not wait for the one before it.
const CHAINS: usize = 3;

/// The C expressions that add up a stencil's taps. In the C, `own` points at the channel's bias and then its weights.
struct TapSums {
    /// The partial sums. The first starts with the bias.
    chains: Vec<String>,
    /// Where each distinct mask that they use starts among the constants.
    masks: Vec<usize>,
}

impl TapSums {
    /// `lanes` is the C type of a sum.
    fn new(stencil: &Stencil, lanes: &str, constants: &mut Constants) -> Self {
        let mut sums = Self { chains: vec![format!("{lanes}_of(own[0])")], masks: Vec::new() };
        let used_taps = stencil.taps.iter().enumerate().filter(|(_, tap)| tap.is_inside.contains(&true));
        for (earlier_terms, (number, tap)) in used_taps.enumerate() {
            let mask = sums.mask(&tap.is_inside, stencil.positions, constants);
            let from = format!("from + ({})", tap.offset);
            let weight = 1 + number;
            let term = if stencil.element == Element::F32 {
                format!("own[{weight}] * many_as_floats(many_as_ints(many_whole_f32({from})) & {mask})")
            } else {
                format!("many_tap({from}, own + {weight}, {mask})")
            };
            match sums.chains.get_mut(earlier_terms % CHAINS) {
                Some(chain) => *chain += &format!("\n                + {term}"),
                None => sums.chains.push(term),
            }
        }
        sums
    }

    /// The expression for a mask that clears the lanes in which a tap reads padding.
    fn mask(&mut self, is_inside: &[bool], positions: usize, constants: &mut Constants) -> String {
        if !is_inside.contains(&false) {
            return "many_ints_of(-1)".to_owned();
        }
        let mut bytes: Vec<u8> = is_inside.iter().map(|&is_inside| if is_inside { u8::MAX } else { 0 }).collect();
        bytes.resize(positions.max(MOST_LANES), 0);
        let start = constants.add(&bytes);
        if !self.masks.contains(&start) {
            self.masks.push(start);
        }
        format!("mask{start}")
    }
}

/// The parameters and the body of a stencil's function. Its last vector moves back to end with the last position.
pub(super) fn text(stencil: &Stencil, constants: &mut Constants) -> String {
    let Stencil { positions, channels, x_stride, y_stride, .. } = *stencil;
    let is_float = stencil.element == Element::F32;
    let input = if is_float { "f32" } else { "i16" };
    let output = if is_float { "f32" } else { "i32" };
    let lanes = if is_float { "many_floats" } else { "many_ints" };
    let tap_sums = TapSums::new(stencil, lanes, constants);

    let mut masks = String::new();
    for start in tap_sums.masks {
        let load = format!("many_load_i8((const i8 *)CONSTANTS + {start} + at, 1, SPC_LANES)");
        masks += &format!("        const many_ints mask{start} = {load};\n");
    }
    let mut sums = String::new();
    let mut sum_names = Vec::new();
    for (number, chain) in tap_sums.chains.iter().enumerate() {
        sums += &format!("            const {lanes} sum{number} = {chain};\n");
        sum_names.push(format!("sum{number}"));
    }
    let mut total = sum_names.join(" + ");
    for (function, bound) in [("max", stencil.bounds.low), ("min", stencil.bounds.high)] {
        if let Some(bound) = bound {
            total = format!("many_{function}_floats({total}, many_floats_of({}))", float_literal(bound));
        }
    }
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
