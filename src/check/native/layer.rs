//! Calls a layer's kernel in C.

use bytemuck::{Pod, Zeroable};

use super::Executable;
use crate::check::sim::{Callable, ConvCall, KernelCall, LoadedKernel, Placement};
use crate::error::Result;
use crate::io::folder::{BuiltLayer, Entries};

/// As `layer.c` reads it.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Request {
    is_conv: u64,
    is_fused: u64,
    ldx: u64,
    ldy: u64,
    n: u64,
    group: u64,
    zero_point: i64,
    x_bytes: u64,
    y_bytes: u64,
    bias_bytes: u64,
    bounds: [f32; 2],
}

impl BuiltLayer<'_> {
    /// The kernel in `NAME.c`, built. Gives `None` if there is no compiler.
    pub fn native_kernel(&self) -> Result<Option<LoadedKernel<Executable>>> {
        let name = &self.record.name;
        let is_integer = self.record.is_quantised();
        let defines = [
            format!("SYMBOL=spc_{name}"),
            format!("DRIVES_INTEGERS={}", u8::from(is_integer)),
            format!("HAS_FUSED={}", u8::from(self.folder.option("fuse") == Some(true) && !is_integer)),
            format!("HAS_CONV={}", u8::from(self.encoding::<Entries>()?.conv_entry.is_some())),
        ];
        let executable = Executable::build(&self.folder.path, name, include_str!("layer.c"), &defines)?;
        executable.map(|executable| self.kernel_of(executable)).transpose()
    }
}

impl LoadedKernel<Executable> {
    fn send(&self, request: Request, [x, y]: [Placement; 2], values: &[f64], bias: &[f32]) -> Result<Vec<f64>> {
        let x_bytes = x.filled(values);
        let y_bytes = y.blank().len();
        let bias = bytemuck::cast_slice(bias);
        let request = Request {
            x_bytes: x_bytes.len() as u64,
            y_bytes: y_bytes as u64,
            bias_bytes: bias.len() as u64,
            ..request
        };
        Ok(y.read(&self.program.exchange(&[bytemuck::bytes_of(&request), &x_bytes, bias], y_bytes)?))
    }
}

impl Callable for LoadedKernel<Executable> {
    fn product(&self, call: &KernelCall<'_>) -> Result<Vec<f64>> {
        let placements = self.placements(call);
        let request = Request {
            is_fused: call.epilogue.is_some().into(),
            ldx: placements[0].stride as u64,
            ldy: placements[1].stride as u64,
            n: call.n as u64,
            zero_point: call.zero_point.into(),
            bounds: call.epilogue.map_or([0.0; 2], |epilogue| [epilogue.low, epilogue.high]),
            ..Request::default()
        };
        self.send(request, placements, call.x, call.epilogue.and_then(|epilogue| epilogue.bias).unwrap_or_default())
    }

    fn convolution(&self, call: &ConvCall<'_>) -> Result<Vec<f64>> {
        let request = Request {
            is_conv: 1,
            is_fused: call.clamp.is_some().into(),
            ldx: call.height as u64,
            ldy: call.width as u64,
            group: call.group as u64,
            zero_point: call.zero_point.into(),
            bounds: call.clamp.unwrap_or_default(),
            ..Request::default()
        };
        self.send(request, self.conv_placements(call), call.x, &[])
    }

    fn machine(&self, _: usize) -> String {
        String::new()
    }
}
