//! `spc-runtime.h`, which has the code of every layer. Each `NAME.c` includes it after its own constants.

use super::WIDEST_STRIP;
use super::bundles::PANEL_ROWS;
use super::groups::BAND_ROWS;
use crate::io::folder::GENERATED;

/// A NAME has no hyphen, so no layer's files can clash with it.
pub(super) const FILE: &str = "spc-runtime.h";

/// The types that `bundles.c` is written out for. C has no templates, and so long a macro would be hard to read.
pub(super) struct Instance<'a> {
    pub suffix: &'a str,
    pub is_vector: bool,
    pub column: &'a str,
    pub run: &'a str,
}

impl Instance<'_> {
    pub fn of(&self, template: &str) -> String {
        let (sum, loaded) = if self.is_vector { ("vector", "unaligned") } else { ("number", "number") };
        let names =
            [("SUFFIX", self.suffix), ("SUM", sum), ("LOADED", loaded), ("COLUMN", self.column), ("RUN", self.run)];
        names.iter().fold(template.to_owned(), |text, (name, own)| text.replace(name, own))
    }
}

pub(super) fn text() -> String {
    let [vectors, numbers] = [("vectors", true), ("numbers", false)].map(|(suffix, is_vector)| {
        let instance = Instance { suffix, is_vector, column: "column_number", run: "run_length" };
        instance.of(&[include_str!("bundles.c"), include_str!("panels.c")].join("\n"))
    });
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
