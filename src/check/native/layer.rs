//! Calls a layer's kernel in C, through the driver in `layer.c`.

use bytemuck::{Pod, Zeroable};

use super::Executable;
use crate::check::sim::{Callable, ConvCall, KernelCall, LoadedKernel, OperandPlacements, PartResult};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, EntryPoints};

/// The head of a call, which x and the bias follow. Its layout must match the struct in `layer.c`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct LayerRequest {
    is_conv: u64,
    is_fused: u64,
    /// Whether to call `part` alone. The workspace then follows y in the reply.
    is_part: u64,
    part: u64,
    /// The stride of x, or for the Conv entry the image's height.
    ldx: u64,
    /// The stride of y, or for the Conv entry the image's width.
    ldy: u64,
    n: u64,
    group: u64,
    zero_point: i64,
    x_bytes: u64,
    y_bytes: u64,
    bias_bytes: u64,
    /// The lower and the upper bound of a fused entry.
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
            format!("HAS_PARTS={}", u8::from(self.record.parts.is_some())),
            format!("HAS_CONV={}", u8::from(self.encoding::<EntryPoints>()?.conv_entry.is_some())),
        ];
        let executable = Executable::build_for_host(&self.folder.path, name, include_str!("layer.c"), &defines)?;
        executable.map(|executable| self.kernel_of(executable)).transpose()
    }
}

impl LayerRequest {
    /// The request for a product, without its sizes in bytes.
    fn of_product(call: &KernelCall<'_>, placements: &OperandPlacements) -> Self {
        Self {
            is_fused: call.epilogue.is_some().into(),
            ldx: placements.x.stride as u64,
            ldy: placements.y.stride as u64,
            n: call.n as u64,
            zero_point: call.zero_point.into(),
            bounds: call.epilogue.map_or([0.0; 2], |epilogue| [epilogue.low, epilogue.high]),
            ..Self::default()
        }
    }
}

impl LoadedKernel<Executable> {
    /// Makes a call with `values` as x, and returns the reply, which starts with y. The request's sizes are filled in
    /// here.
    fn send(
        &self,
        request: LayerRequest,
        placements: &OperandPlacements,
        values: &[f64],
        bias: &[f32],
    ) -> Result<Vec<u8>> {
        let OperandPlacements { x, y } = placements;
        let x_bytes = x.filled(values);
        let bias = bytemuck::cast_slice(bias);
        let request = LayerRequest {
            x_bytes: x_bytes.len() as u64,
            y_bytes: y.bytes() as u64,
            bias_bytes: bias.len() as u64,
            ..request
        };
        let reply = self.program.exchange(&[bytemuck::bytes_of(&request), &x_bytes, bias])?;
        if reply.len() < y.bytes() || (request.is_part == 0 && reply.len() > y.bytes()) {
            bail!("the C code has other sizes than the manifest says");
        }
        if !y.has_blank_gaps(&reply[..y.bytes()]) {
            bail!("the C code wrote outside the rows of y");
        }
        Ok(reply)
    }
}

impl Callable for LoadedKernel<Executable> {
    fn product(&self, call: &KernelCall<'_>) -> Result<Vec<f64>> {
        let placements = self.placements(call);
        let bias = call.epilogue.and_then(|epilogue| epilogue.bias).unwrap_or_default();
        let reply = self.send(LayerRequest::of_product(call, &placements), &placements, call.x, bias)?;
        Ok(placements.y.read(&reply))
    }

    fn part(&self, call: &KernelCall<'_>, part: usize) -> Result<PartResult> {
        let placements = self.placements(call);
        let request = LayerRequest { is_part: 1, part: part as u64, ..LayerRequest::of_product(call, &placements) };
        let mut reply = self.send(request, &placements, call.x, &[])?;
        let workspace = reply.split_off(placements.y.bytes());
        Ok(PartResult { y: placements.y.read_written(&reply), workspace })
    }

    fn convolution(&self, call: &ConvCall<'_>) -> Result<Vec<f64>> {
        let request = LayerRequest {
            is_conv: 1,
            is_fused: call.clamp.is_some().into(),
            ldx: call.height as u64,
            ldy: call.width as u64,
            group: call.group as u64,
            zero_point: call.zero_point.into(),
            bounds: call.clamp.unwrap_or_default(),
            ..LayerRequest::default()
        };
        let placements = self.conv_placements(call);
        Ok(placements.y.read(&self.send(request, &placements, call.x, &[])?))
    }

    fn machine(&self, _: usize) -> String {
        String::new()
    }
}
