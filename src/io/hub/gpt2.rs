//! GPT-2. The defaults are those of transformers.

use super::sketch::{Heads, IDS, Sketch};
use crate::error::Result;

pub(super) fn describe(sketch: &mut Sketch<'_>) -> Result<()> {
    let config = sketch.config;
    sketch.decoder_head()?;
    let (width, heads) = (config.size("n_embd", 768)?, config.size("n_head", 12)?);
    let (inner, positions) = (config.size("n_inner", 4 * width)?, config.size("n_positions", 1024)?);
    let epsilon = config.number("layer_norm_epsilon", 1e-5)?;
    let scale = if config.flag("scale_attn_weights", true)? { ((width / heads) as f32).sqrt().recip() } else { 1.0 };
    let fades = config.flag("scale_attn_by_inverse_layer_idx", false)?;

    let prefix = sketch.prefix("transformer.", "wte.weight");
    let (table, shape) = (format!("{prefix}wte"), [config.size("vocab_size", 50257)?, width]);
    let places = sketch.tokens();
    let words = sketch.embedding(&table, IDS, shape)?;
    let order = sketch.embedding(&format!("{prefix}wpe"), &places.positions, [positions, width])?;
    let mut x = sketch.add("Add", &[&words, &order]);
    for block in 0..config.size("n_layer", 12)? {
        let module = |name: &str| format!("{prefix}h.{block}.{name}");
        let normed = sketch.layer_norm(&module("ln_1"), &x, width, epsilon)?;
        let joined = sketch.transposed_linear(&module("attn.c_attn"), &normed, [width, 3 * width])?;
        let [q, k, v] = [0, 1, 2].map(|part| {
            let [start, end, axis] =
                [part * width, (part + 1) * width, 2].map(|number| sketch.integers(&[1], &[number as i64]));
            sketch.add("Slice", &[&joined, &start, &end, &axis])
        });
        let scale = Some(if fades { scale / (block + 1) as f32 } else { scale });
        let mixed = sketch.attention(
            [&q, &k, &v],
            &places,
            Heads { queries: heads, keys: heads, is_causal: true, window: None, scale },
        );
        let change = sketch.transposed_linear(&module("attn.c_proj"), &mixed, [width, width])?;
        x = sketch.add("Add", &[&x, &change]);

        let normed = sketch.layer_norm(&module("ln_2"), &x, width, epsilon)?;
        let wide = sketch.transposed_linear(&module("mlp.c_fc"), &normed, [width, inner])?;
        let active = sketch.activation("activation_function", "gelu_new", &wide)?;
        let change = sketch.transposed_linear(&module("mlp.c_proj"), &active, [inner, width])?;
        x = sketch.add("Add", &[&x, &change]);
    }
    let x = sketch.layer_norm(&format!("{prefix}ln_f"), &x, width, epsilon)?;
    sketch.most_positions = Some(positions);
    sketch.end_decoder(&x, &table, shape, true)
}
