//! `spc-runtime.h`, which has the code of every layer. Each `NAME.c` includes it after its own constants.

use super::WIDEST_STRIP;
use super::bundles::PANEL_ROWS;
use super::groups::BAND_ROWS;
use super::pairs;
use crate::io::folder::GENERATED;

/// The header's name. A layer's name has no hyphen, so its files cannot clash with it.
pub(super) const FILE: &str = "spc-runtime.h";

/// The types of a sum that is a whole vector.
pub(super) const VECTOR: [&str; 2] = ["vector", "unaligned"];

/// The types that `bundles.c` is written out for. C has no templates, and so long a macro would be hard to read.
pub(super) struct BundleTypes<'a> {
    /// What the names of the functions end with.
    pub suffix: &'a str,
    /// The C type of a sum, and the type through which one is loaded from any address.
    pub sum: [&'a str; 2],
    /// The C type of a column's number.
    pub column: &'a str,
    /// The C type of a run's length.
    pub run: &'a str,
}

impl BundleTypes<'_> {
    /// The template, with these types in the place of its words in capitals.
    pub fn fill_in(&self, template: &str) -> String {
        let [sum, loaded] = self.sum;
        let names =
            [("SUFFIX", self.suffix), ("SUM", sum), ("LOADED", loaded), ("COLUMN", self.column), ("RUN", self.run)];
        let mut text = template.to_owned();
        for (placeholder, name) in names {
            text = text.replace(placeholder, name);
        }
        text
    }

    /// The code that sums a panel of three rows, and one of two.
    pub fn inner_loops(&self) -> String {
        self.fill_in(&[include_str!("bundles.c"), include_str!("pair.c")].join("\n"))
    }
}

/// The text of the header. A layer's constants select the code for its form.
pub(super) fn text() -> String {
    let vectors = BundleTypes { suffix: "vectors", sum: VECTOR, column: "column_number", run: "run_length" };
    let shorts = BundleTypes { suffix: "shorts", sum: ["short_vector", "short_unaligned"], ..vectors };
    let numbers = BundleTypes { suffix: "numbers", sum: ["number", "number"], ..vectors };
    let head = format!(
        "/* {GENERATED}. Do not edit.\n *\n * The code of the layers. Each includes it after its own constants.\n */\n\
         #define WIDEST_STRIP {WIDEST_STRIP}\n#define PANEL_ROWS {PANEL_ROWS}\n#define BAND_ROWS {BAND_ROWS}\n\
         #define PAIR_SUBSETS {}\n",
        pairs::SUBSETS.len()
    );
    [
        &head,
        include_str!("compiler.c"),
        include_str!("vectors.c"),
        include_str!("parts.c"),
        "#if defined BLOCKS || defined IS_IN_PLACE",
        include_str!("strips.c"),
        &vectors.inner_loops(),
        &numbers.inner_loops(),
        "#endif\n\n#if defined IS_IN_PLACE",
        include_str!("operands.c"),
        &vectors.fill_in(include_str!("pairs.c")),
        &numbers.fill_in(include_str!("pairs.c")),
        "#if SPC_LANES > 4",
        &shorts.inner_loops(),
        &shorts.fill_in(include_str!("pairs.c")),
        "#endif\n",
        include_str!("in_place.c"),
        "#elif defined IS_SLICED",
        include_str!("outputs.c"),
        include_str!("slices.c"),
        include_str!("sliced.c"),
        "#elif defined BLOCKS",
        &vectors.fill_in(include_str!("panels.c")),
        &numbers.fill_in(include_str!("panels.c")),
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
