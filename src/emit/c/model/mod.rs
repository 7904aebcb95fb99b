//! A whole model in portable C, with the vector types of GCC and Clang where they exist.

mod bytes;
mod calls;
mod machine;
pub(in crate::emit) mod nest;
mod product;
mod stencil;
mod stored;

use std::collections::{BTreeSet, HashMap};

use super::{MOST_LANES, binary};
use crate::emit::KernelOptions;
use crate::emit::model::{ModelCode, ModelGenerator, WrittenSource};
use crate::error::Result;
use crate::io::folder::{Fields, GENERATED, StagedFiles};
use crate::lower::loops::Nest;
use crate::lower::steps::{
    Backend, CellLayout, Constants, LayerStep, Machine, ModelPlan, Multiplication, Routine, Stencil,
};
use product::CProductForm;
use stored::StoredProduct;

/// The vectors that tiles are sized for.
const USUAL_LANES: usize = 8;

/// Some fields of a C `struct product`, with their values. Most say where an array starts among the constants.
type ArrayFields = Vec<(&'static str, usize)>;

/// Gathers the routines of a model as C functions.
#[derive(Default)]
pub(in crate::emit) struct CModelGenerator {
    /// Each routine's number, by its parameters and body. Equal routines are one.
    numbers: HashMap<String, usize>,
    /// The text of all the routines.
    routines: String,
    /// The forms of product that the routines call, whose code the file must have.
    forms: BTreeSet<CProductForm>,
}

pub(super) fn configure(_: &mut KernelOptions) -> Result<Box<dyn ModelGenerator>> {
    Ok(Box::<CModelGenerator>::default())
}

/// Preprocessor lines that stop the build on a machine whose offsets would wrap.
fn require_reach(plan: &ModelPlan) -> String {
    let tensors = plan.buffers.0.iter().map(|buffer| buffer.bytes());
    let largest = tensors.fold(plan.arena_bytes.max(plan.constants.bytes.len()), usize::max);
    format!("#if PTRDIFF_MAX < {largest}\n#error \"This model is too large for this machine's addresses.\"\n#endif\n\n")
}

impl CModelGenerator {
    /// Adds a function with this type of `result`, unless an equal one exists. `text` is its parameters and body.
    pub fn add(&mut self, result: &str, text: String) -> Routine {
        let next = self.numbers.len();
        let number = *self.numbers.entry(text).or_insert_with_key(|text| {
            self.routines += &format!("\nROUTINE {result} routine{next}{text}");
            next
        });
        Routine::new(number, 0.0)
    }

    /// The code that the routines call. The functions on lanes come twice: for one number, and for a vector.
    fn support(&self) -> String {
        let lanes = [include_str!("lanes.c"), include_str!("access.c")].join("\n");
        let mut parts = vec![
            include_str!("../compiler.c").to_owned(),
            include_str!("numbers.c").to_owned(),
            lanes.replace("UNIT", "one"),
            lanes.replace("UNIT", "many"),
        ];
        parts.extend(product::support(&self.forms));
        parts.join("\n")
    }

    /// Writes `NAME.c`. The `settings` come before the code that every model has, and the `kernels` after it.
    pub fn write_source(
        &self,
        model: &ModelCode<'_>,
        settings: &str,
        kernels: &str,
        files: &mut StagedFiles<'_>,
    ) -> Result<WrittenSource> {
        let name = &model.record.name;
        let blob = model.constants_file();
        let mut text =
            format!("/* {GENERATED}. Do not edit.\n *\n * spc_{name}: a whole model, declared in {name}.h\n */\n");
        text += &format!("#include \"{name}.h\"\n\n#define IS_INTEGER 1\n#define IS_F64 0\n{settings}\n");
        text += &require_reach(model.plan);
        text += &binary::model_constants(name, &blob, &files.records[&blob].checksum, &model.plan.constants.bytes);
        text += &format!("\n{}{kernels}{}{}", self.support(), self.routines, calls::functions(model));
        let source = format!("{name}.c");
        files.text(source.clone(), &text)?;
        Ok(WrittenSource { source, march: None, named_files: &[], bytes: None })
    }
}

impl Backend for CModelGenerator {
    fn machine(&self) -> Machine {
        machine::describe()
    }

    /// Only the C compiler knows how far offsets reach, so [`require_reach`] asks it.
    fn reach(&self) -> usize {
        usize::MAX
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        let can_fail = nest.can_fail();
        Ok(Routine { can_fail, ..self.add(if can_fail { "int" } else { "void" }, nest::text(nest)) })
    }

    fn stencil(&mut self, stencil: &Stencil, constants: &mut Constants) -> Routine {
        self.add("void", stencil::text(stencil, constants))
    }

    fn packing(&self, layer: &LayerStep) -> Option<CellLayout> {
        Some(bytes::packing(layer))
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        let stored = StoredProduct::new(task, constants);
        self.forms.insert(stored.form);
        let workspace = stored.form.workspace(task);
        let of_block = |texts: Vec<String>| {
            texts.into_iter().map(|text| Routine { workspace, ..self.add("void", text) }).collect()
        };
        Ok(stored.routines(task).into_iter().map(of_block).collect())
    }
}

impl ModelGenerator for CModelGenerator {
    fn settings(&self) -> Fields {
        Fields::new()
    }

    fn models_cycles(&self) -> bool {
        false
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource> {
        self.write_source(model, "", "", files)
    }
}
