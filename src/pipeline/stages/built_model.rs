//! A build folder that holds a whole model, opened so that `run` and `verify` can execute its code.

use crate::check::native::NativeModel;
use crate::check::sim::{Assembly, Executor, ModelMemory, Profile, SimulatedModel};
use crate::emit::riscv::Cpu;
use crate::emit::{matrix_tile, runs_on_host};
use crate::error::{Context, Error, Result, bail};
use crate::graph::Tensor;
use crate::io::folder::{Folder, ModelRecord, TensorRecord, Trial};

/// A whole model in its build folder.
pub(crate) struct BuiltModel<'a> {
    pub folder: &'a Folder,
    pub record: &'a ModelRecord,
    /// What `compile` recorded for checking the code.
    pub trial: Trial,
}

/// A model's code, ready to run.
pub(crate) enum LoadedCode {
    /// Assembly, parsed for the simulator. `tile` is the side of the matrix registers, if the target has any.
    Assembly { program: Assembly, tile: Option<usize> },
    /// C, compiled for this machine.
    Native(NativeModel),
}

impl<'a> BuiltModel<'a> {
    pub fn open(folder: &'a Folder, record: &'a ModelRecord) -> Result<Self> {
        let extent = |tensor: &TensorRecord| tensor.ty().extent().unwrap_or(usize::MAX) as u128;
        let tensor_bytes: u128 = record.inputs.iter().chain(&record.outputs).chain(&record.frozen).map(extent).sum();
        folder.limits.check_memory("the model's tensors and arena", tensor_bytes + record.arena_bytes as u128)?;
        let name = record.trial_file();
        let damaged = |error| Error::input(format!("{name} is damaged: {error}"));
        let trial = serde_json::from_slice(&folder.read_listed(&name)?).map_err(damaged)?;
        Ok(Self { folder, record, trial })
    }

    pub(crate) fn source_name(&self) -> String {
        format!("{}.{}", self.record.name, if runs_on_host(self.folder) { "c" } else { "S" })
    }

    /// Loads the source as it is now, whatever its checksum. Returns `None` for C if there is no compiler.
    pub(crate) fn code(&self) -> Result<Option<LoadedCode>> {
        let folder = self.folder;
        let name = self.source_name();
        let text = folder.read_unchecked(&name)?;
        if runs_on_host(folder) {
            return Ok(NativeModel::build(&folder.path, &self.record.name)?.map(LoadedCode::Native));
        }
        let profile = if folder.option("cpu") == Some(Cpu::Zve32x) { Profile::Zve32x } else { Profile::Full };
        let text = String::from_utf8_lossy(&text);
        let program = Assembly::parse(&name, &text, profile, &|blob| folder.read_listed(blob), &folder.limits)?;
        Ok(Some(LoadedCode::Assembly { program, tile: matrix_tile(folder)? }))
    }

    /// Starts a machine that runs `code`. If it `models_cache`, the simulator counts cache misses too, and is slower.
    pub(crate) fn executor<'b>(
        &'b self,
        code: &'b LoadedCode,
        vlen: usize,
        models_cache: bool,
    ) -> Result<Box<dyn Executor + 'b>> {
        Ok(match *code {
            LoadedCode::Native(ref native) => Box::new(native.start(self.trial.most_instructions)?),
            LoadedCode::Assembly { ref program, tile } => {
                let name = &self.record.name;
                let budget = self.trial.most_instructions;
                Box::new(SimulatedModel { program, name, vlen, tile, budget, models_cache, counts: None })
            }
        })
    }

    /// Returns the memory for one call: these inputs, and room for the outputs and the arena.
    pub(crate) fn memory(&self, inputs: &[Tensor]) -> ModelMemory {
        let inputs = inputs.iter().map(|tensor| tensor.bytes().to_vec()).collect();
        ModelMemory::new(inputs, self.record.outputs.iter().map(|output| output.ty().bytes()), self.record.arena_bytes)
    }

    /// The value of one of the inputs that were frozen.
    pub(crate) fn frozen(&self, index: usize) -> Result<Tensor> {
        let name = self.record.frozen_file(index);
        let ty = self.record.frozen[index].ty();
        let bytes = self.folder.read_listed(&name).at(self.folder.path.display())?;
        if bytes.len() != ty.bytes() {
            bail!("{name} does not hold {ty}");
        }
        Ok(Tensor::from_bytes(ty, &bytes))
    }
}
