//! The C of a model's integer layers: the shared code that they need, and the short routine of each.

use std::collections::BTreeSet;
use std::fmt::Display;

use super::finish;
use crate::emit::c::model::CModelGenerator;
use crate::lower::steps::{Routine, WholeLayer};

/// The fields of a struct that are printed on one line.
const FIELDS_PER_LINE: usize = 4;

/// The parameters of every function that stages a tile.
pub(super) const STAGER_PARAMETERS: &str =
    "const struct products *layer, const u8 *x, ptrdiff_t channels, ptrdiff_t first, u32 *tile";

/// A file of shared C. Each needs only those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SharedCode {
    Products,
    Strips,
    Vectors,
    Depthwise,
}

/// Gathers the routines of a model.
#[derive(Default)]
pub(super) struct McuSource {
    pub c: CModelGenerator,
    /// Whether any routine computes in floats.
    pub has_floats: bool,
    shared: BTreeSet<SharedCode>,
    /// The functions that give the shared code its constant arguments.
    instances: BTreeSet<String>,
}

/// The initialiser of a C struct.
#[derive(Default)]
pub(super) struct Initialiser(Vec<String>);

impl Initialiser {
    pub fn field(mut self, name: &str, value: impl Display) -> Self {
        self.0.push(format!(".{name} = {value}"));
        self
    }

    /// Adds a field that points at this byte of the model's constants.
    pub fn constant(self, name: &str, start: usize) -> Self {
        self.field(name, format_args!("CONSTANTS + {start}"))
    }

    /// Defines a constant struct, whose variable is named as its type is.
    pub fn define(&self, name: &str) -> String {
        let lines: String =
            self.0.chunks(FIELDS_PER_LINE).map(|line| format!("        {},\n", line.join(", "))).collect();
        format!("    static const struct {name} the_{name} = {{\n{lines}    }};\n")
    }
}

impl McuSource {
    pub fn require(&mut self, code: SharedCode) {
        self.shared.insert(code);
    }

    /// Adds the definition of a function, unless it is there already.
    pub fn instantiate(&mut self, definition: String) {
        self.instances.insert(definition);
    }

    /// Adds a function that stages the layer's type of bytes by calling `stager`, and gives its name.
    pub fn stager(&mut self, stager: &str, arguments: &str, task: &WholeLayer<'_>) -> String {
        let element = task.layer.x.element;
        let name = format!("{stager}_{element}");
        let is_unsigned = u8::from(task.is_unsigned());
        self.instantiate(format!(
            "ROUTINE void {name}({STAGER_PARAMETERS})\n{{\n    (void)first;\n    {stager}({arguments}, {is_unsigned});\n}}\n"
        ));
        name
    }

    /// Adds the routine of a layer, which passes the struct that `fields` describe to the function of the same name.
    ///
    /// `others` defines what those fields point at. The routine's `cycles` are those of the finish alone.
    pub fn layer(&mut self, task: &WholeLayer<'_>, function: &str, fields: Initialiser, others: &str) -> Routine {
        self.has_floats |= task.finish.has_floats();
        let finisher = self.c.add("void", finish::text(task)).number;
        let definition = fields.field("finish", format_args!("routine{finisher}")).define(function);
        let operands: Vec<String> = (1..task.finish.cursors.len()).map(|index| format!("operand{index}")).collect();
        let parameters: String = operands.iter().map(|operand| format!("const void *{operand}, ")).collect();
        let text = format!(
            "(const void *x, {parameters}void *workspace)\n{{\n{others}{definition}    \
             const void *const operands[] = {{{}}};\n    {function}(&the_{function}, x, operands, workspace);\n}}\n",
            operands.join(", ")
        );
        let results = task.layer.outputs() * task.layer.positions();
        Routine { cycles: results as f64 * finish::instructions(task.finish), ..self.c.add("void", text) }
    }

    /// All the code that the routines call.
    pub fn kernels(&self) -> String {
        let mut parts = vec!["", include_str!("core.c")];
        for code in &self.shared {
            match code {
                SharedCode::Products => parts.push(include_str!("products.c")),
                SharedCode::Strips => parts.extend([
                    include_str!("strips.c"),
                    include_str!("dsp_pass.c"),
                    include_str!("plain_pass.c"),
                    include_str!("staging.c"),
                ]),
                SharedCode::Vectors => parts.push(include_str!("vectors.c")),
                SharedCode::Depthwise => parts.push(include_str!("depthwise.c")),
            }
        }
        parts.extend(self.instances.iter().map(String::as_str));
        parts.join("\n")
    }
}
