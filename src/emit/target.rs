//! What spc asks of a target.
//!
//! A target has a constant [`Description`]. Given the user's options, that makes a [`Generator`], which plans the
//! layers one by one and then writes the files that they share.

use super::riscv::Cpu;
use super::{BlobReader, Compiled, KernelOptions, LayerPlan, ModelGenerator, Target};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, Folder, StagedFiles};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use crate::pack::LayerJob;

/// Defines [`Target`] from a table of names and their [`Description`]s.
macro_rules! targets {
    ($($(#[$meta:meta])* $variant:ident = $name:literal => $description:path,)+) => {
        $crate::named::named_enum! {
            /// What [`compile`](crate::compile) emits kernels for.
            Target {
                $($(#[$meta])* $variant = $name,)+
            }
        }

        impl Target {
            fn description(self) -> &'static Description {
                match self {
                    $(Self::$variant => &$description,)+
                }
            }
        }
    };
}
pub(super) use targets;

/// Takes a target's options out of the given ones, and makes a generator of them.
type Configure<G> = fn(&mut KernelOptions) -> Result<Box<G>>;

/// All that spc knows of a target before it has any options.
pub(super) struct Description {
    /// The types that it can store weights in.
    pub dtypes: &'static [Dtype],
    /// Makes the generator of layers. It takes out all of the target's options before it checks any, since those that
    /// it leaves are refused as not applying to the target.
    pub configure: Configure<dyn Generator>,
    /// Makes the generator of a whole model in the same way, if the target compiles whole models.
    pub configure_model: Option<Configure<dyn ModelGenerator>>,
    /// What the lowering of a model must know of the target.
    pub traits: Traits,
    /// A reader for each kind of blob that it writes, or ever wrote.
    pub readers: &'static [BlobReader],
    pub platform: Platform,
}

/// What the simulator needs to run a target's assembly, from the options of a build.
pub(super) struct Platform {
    /// The VLEN to simulate by default, if it has vector code.
    pub vlen: Option<fn(&Folder) -> usize>,
    /// Whether its code refuses to run at any other VLEN.
    pub has_one_vlen: bool,
    /// The side of its matrix registers, if it has any.
    pub tile: Option<fn(&Folder) -> Result<usize>>,
    /// Whether its code is C, which runs on the host and not in the simulator.
    pub is_host: bool,
    /// The type of x and y, unless the weights are quantised.
    pub real: Dtype,
}

impl Platform {
    /// A scalar RISC-V core that computes in f32.
    pub const PLAIN: Self = Self { vlen: None, has_one_vlen: false, tile: None, is_host: false, real: Dtype::F32 };
}

/// A target with its checked options.
pub(crate) trait Generator: Send + Sync {
    /// The options that shape the output, with their defaults filled in. Those that are null are not recorded.
    fn settings(&self) -> Fields;

    /// Whether it stores N:M groups, so that the order of the columns decides whether the weights fit.
    fn stores_groups(&self) -> bool {
        false
    }

    /// Decides everything about one layer, and writes nothing.
    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan>;

    /// Writes the files that the layers share.
    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()>;

    /// What `advise` ranks: a product with `n` columns, first in the usual way, then with any options that may gain.
    ///
    /// It is far quicker than a plan, and gives the same options for every layer.
    fn estimate(&self, _job: &LayerJob<'_>, _n: usize) -> Result<Vec<Estimate>> {
        Err(Error::option("spc has no model of its cycles"))
    }
}

/// The cycles that a layer's product would take with some options.
#[derive(Clone)]
pub(crate) struct Estimate {
    /// The options of `compile` that it holds for, as they are typed.
    pub options: String,
    pub modelled_cycles: u64,
}

impl Estimate {
    pub(super) fn new(options: impl Into<String>, modelled_cycles: u64) -> Self {
        Self { options: options.into(), modelled_cycles }
    }
}

impl Target {
    /// The types that it can store weights in.
    pub(crate) fn dtypes(self) -> &'static [Dtype] {
        self.description().dtypes
    }

    /// What the lowering of a model must know of the target, when its code is for this core.
    pub(crate) fn traits(self, cpu: Option<Cpu>) -> Traits {
        let traits = self.description().traits;
        Traits { fixed_point: traits.fixed_point || cpu == Some(Cpu::Zve32x), ..traits }
    }

    /// Checks `options`, and refuses those that it does not have.
    pub(crate) fn configure(self, options: &KernelOptions) -> Result<Box<dyn Generator>> {
        taking_all(self.description().configure, options, &format!("--target {self}"))
    }

    /// Checks `options` for a whole model, and refuses those that the target does not have for one.
    pub(crate) fn configure_model(self, options: &KernelOptions) -> Result<Box<dyn ModelGenerator>> {
        let Some(configure) = self.description().configure_model else {
            let others = Self::ALL.iter().filter(|target| target.description().configure_model.is_some());
            let others = others.map(|target| target.name()).collect::<Vec<_>>().join(", ");
            return Err(Error::option(format!("--whole-model does not apply to --target {self}, only to {others}")));
        };
        taking_all(configure, options, &format!("--whole-model --target {self}"))
    }
}

/// Runs `configure`, and refuses any option that it leaves. `choice` is the flags that chose the target.
///
/// An option that does not apply is reported ahead of any error in those that do.
fn taking_all<G: ?Sized>(configure: Configure<G>, options: &KernelOptions, choice: &str) -> Result<Box<G>> {
    let mut left = options.clone();
    let generator = configure(&mut left);
    match left.first_flag() {
        Some(flag) => Err(Error::option(format!("{flag} does not apply to {choice}"))),
        None => generator,
    }
}
