//! `run` on a folder that holds a whole model.

use super::built::BuiltModel;
use crate::check::native::NO_COMPILER;
use crate::check::sim::Counts;
use crate::error::{Context, Error, Result, bail, one_line};
use crate::graph::Tensor;
use crate::lower::loops::Failure;

impl BuiltModel<'_> {
    /// The outputs, and what the simulator counted.
    pub fn run(
        &self,
        inputs: &[Tensor],
        vlen: usize,
        warnings: &mut Vec<String>,
    ) -> Result<(Vec<Tensor>, Option<Counts>)> {
        let place = self.folder.path.display();
        let source = self.source_name();
        let code = self.code().at(&place)?.ok_or_else(|| Error::input(NO_COMPILER).at(&place))?;
        // Trying out an edit to the code is a fair use of the simulator.
        if self.folder.read_listed(&source).is_err() {
            warnings.push(one_line(&format!("{place}: {source} has changed since it was compiled")));
        }
        let mut executor = self.executor(&code, vlen, true).at(&place)?;
        let mut memory = self.memory(inputs);
        let status = executor.execute(&mut memory, None).at(&place)?;
        if status != 0 {
            bail!("{}", Failure::describe(status));
        }
        let outputs = self.record.outputs.iter().zip(&memory.outputs);
        Ok((outputs.map(|(output, bytes)| Tensor::from_bytes(output.ty(), bytes)).collect(), executor.counts()))
    }
}
