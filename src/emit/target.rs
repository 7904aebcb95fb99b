//! What spc asks of a target.

use super::{BlobReader, Compiled, KernelOptions, LayerPlan, ModelGenerator, Target};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, Folder, StagedFiles};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use crate::pack::Job;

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

type Configure<G> = fn(&mut KernelOptions) -> Result<Box<G>>;

/// All that spc knows of a target before it has any options.
pub(super) struct Description {
    /// The types that it can store weights in.
    pub dtypes: &'static [Dtype],
    /// Takes out all the options that it has, and then checks them. Any that it leaves do not apply to it.
    pub configure: Configure<dyn Generator>,
    /// The same for a whole model, if it compiles one.
    pub configure_model: Option<Configure<dyn ModelGenerator>>,
    pub traits: Traits,
    /// A reader for each kind of blob that it writes, or ever wrote.
    pub readers: &'static [BlobReader],
    pub platform: Platform,
}

/// What the simulator needs to run a target's assembly, from the options of a build.
pub(super) struct Platform {
    /// The VLEN to simulate by default, if it has vector code.
    pub vlen: Option<fn(&Folder) -> usize>,
    /// Its code refuses to run at any other.
    pub has_one_vlen: bool,
    /// The side of its matrix registers, if it has any.
    pub tile: Option<fn(&Folder) -> Result<usize>>,
    /// Its code is C, which runs on the host instead.
    pub is_host: bool,
    /// The type of x and y, unless the weights are quantised.
    pub real: Dtype,
}

impl Platform {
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
    fn plan(&self, job: Job<'_>) -> Result<LayerPlan>;

    /// Writes the files that the layers share.
    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()>;

    /// What `advise` ranks: a product with `n` columns, first in the usual way, then with any options that may gain.
    ///
    /// It is far quicker than a plan, and gives the same options for every layer.
    fn estimate(&self, _job: &Job<'_>, _n: usize) -> Result<Vec<Estimate>> {
        Err(Error::option("spc has no model of its cycles"))
    }
}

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

    pub(crate) fn traits(self) -> Traits {
        self.description().traits
    }

    /// Checks `options`, and refuses those that it does not have.
    pub(crate) fn configure(self, options: &KernelOptions) -> Result<Box<dyn Generator>> {
        taking_all(self.description().configure, options, &format!("--target {self}"))
    }

    /// The same for a whole model.
    pub(crate) fn configure_model(self, options: &KernelOptions) -> Result<Box<dyn ModelGenerator>> {
        let Some(configure) = self.description().configure_model else {
            let others = Self::ALL.iter().filter(|target| target.description().configure_model.is_some());
            let others = others.map(|target| target.name()).collect::<Vec<_>>().join(", ");
            return Err(Error::option(format!("--whole-model does not apply to --target {self}, only to {others}")));
        };
        taking_all(configure, options, &format!("--whole-model --target {self}"))
    }
}

fn taking_all<G: ?Sized>(configure: Configure<G>, options: &KernelOptions, choice: &str) -> Result<Box<G>> {
    let mut left = options.clone();
    let generator = configure(&mut left);
    match left.first_flag() {
        Some(flag) => Err(Error::option(format!("{flag} does not apply to {choice}"))),
        None => generator,
    }
}
