//! Calls a whole model that was compiled to C.

use std::ops::Range;
use std::path::Path;

use super::Executable;
use crate::error::Result;
use crate::sim::{Executor, ModelMemory};

pub(crate) struct NativeModel(Executable);

impl NativeModel {
    /// Gives `None` if there is no compiler.
    pub fn build(folder: &Path, name: &str) -> Result<Option<Self>> {
        let defines = [format!("SYMBOL=spc_{name}"), format!("MACROS=SPC_{}", name.to_ascii_uppercase())];
        Ok(Executable::build(folder, name, include_str!("model.c"), &defines)?.map(Self))
    }
}

impl Executor for &NativeModel {
    fn execute(&mut self, memory: &mut ModelMemory, steps: Option<Range<usize>>) -> Result<i32> {
        let call = steps.map_or([1, 0, 0], |steps| [0, steps.start as u64, steps.end as u64]);
        let mut request = vec![bytemuck::bytes_of(&call)];
        request.extend(memory.inputs.iter().chain(&memory.outputs).chain([&memory.arena]).map(Vec::as_slice));
        let changed_bytes = memory.outputs.iter().map(Vec::len).sum::<usize>() + memory.arena.len();
        let answer = self.0.exchange(&request, size_of::<i32>() + changed_bytes)?;

        let (status, mut rest) = answer.split_at(size_of::<i32>());
        for part in memory.outputs.iter_mut().chain([&mut memory.arena]) {
            let own;
            (own, rest) = rest.split_at(part.len());
            part.copy_from_slice(own);
        }
        Ok(bytemuck::pod_read_unaligned(status))
    }
}
