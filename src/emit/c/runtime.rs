//! `spc-runtime.h`, which has the code of every layer. Each `NAME.c` includes it after its own constants.

use super::WIDEST_STRIP;
use super::bundles::PANEL_ROWS;
use super::groups::BAND_ROWS;
use crate::io::folder::GENERATED;

/// The header's name. A layer's name has no hyphen, so its files cannot clash with it.
pub(super) const FILE: &str = "spc-runtime.h";

/// The types that `bundles.c` is written out for. C has no templates, and so long a macro would be hard to read.
pub(super) struct BundleTypes<'a> {
    /// What the names of the functions end with.
    pub suffix: &'a str,
    /// Whether a sum is a vector, and not one number.
    pub is_vector: bool,
    /// The C type of a column's number.
    pub column: &'a str,
    /// The C type of a run's length.
    pub run: &'a str,
}

impl BundleTypes<'_> {
    /// The template, with these types in the place of its words in capitals.
    pub fn fill_in(&self, template: &str) -> String {
        let (sum, loaded) = if self.is_vector { ("vector", "unaligned") } else { ("number", "number") };
        let names =
            [("SUFFIX", self.suffix), ("SUM", sum), ("LOADED", loaded), ("COLUMN", self.column), ("RUN", self.run)];
        let mut text = template.to_owned();
        for (placeholder, name) in names {
            text = text.replace(placeholder, name);
        }
        text
    }
}

/// The code that multiplies a layer's panels, for these types.
fn panel_code(types: &BundleTypes<'_>) -> String {
    types.fill_in(&[include_str!("bundles.c"), include_str!("panels.c")].join("\n"))
}

/// The text of the header. A layer's constants select its panels, its groups or its depthwise code.
pub(super) fn text() -> String {
    let types = BundleTypes { suffix: "vectors", is_vector: true, column: "column_number", run: "run_length" };
    let vectors = panel_code(&types);
    let numbers = panel_code(&BundleTypes { suffix: "numbers", is_vector: false, ..types });
    let head = format!(
        "/* {GENERATED}. Do not edit.\n *\n * The code of the layers. Each includes it after its own constants.\n */\n\
         #define WIDEST_STRIP {WIDEST_STRIP}\n#define PANEL_ROWS {PANEL_ROWS}\n#define BAND_ROWS {BAND_ROWS}\n"
    );
    [
        &head,
        include_str!("compiler.c"),
        include_str!("vectors.c"),
        "#if defined BLOCKS",
        include_str!("strips.c"),
        &vectors,
        &numbers,
        include_str!("product.c"),
        "#ifdef CHANNELS",
        include_str!("im2col.c"),
        "#endif\n#elif defined CHOICES",
        include_str!("groups.c"),
        include_str!("narrow.c"),
        "#else",
        include_str!("depthwise.c"),
        "#endif\n",
        include_str!("entries.c"),
        "#ifdef CHANNELS",
        include_str!("conv.c"),
        "#endif\n",
    ]
    .join("\n")
}
