//! The C interface of a layer's kernel, which its header, its convolution and its source must agree on.

use crate::matrix::{Dtype, Layout};

/// What a layer's header declares.
pub(in crate::emit) struct Interface {
    pub layout: Layout,
    /// Constants, besides those that every kernel has.
    pub defines: Vec<(&'static str, usize)>,
    /// The type of x. If it is an integer type, y is `int32_t`.
    pub x_dtype: Dtype,
    /// Whether there are fused entries, which add a bias and clamp.
    pub fuse: bool,
    /// How many parts `spc_NAME_part` has. With 1, there is no such entry.
    pub cores: usize,
    /// The most bytes of workspace that the product needs, with all of its parts at once.
    pub workspace_max: usize,
    /// The most bytes of workspace that `spc_NAME_conv` needs.
    pub conv_workspace_max: usize,
}

impl Interface {
    /// The interface of a plain f32 product, with no other entry.
    pub fn new(layout: Layout, workspace_max: usize) -> Self {
        Self {
            layout,
            defines: Vec::new(),
            x_dtype: Dtype::F32,
            fuse: false,
            cores: 1,
            workspace_max,
            conv_workspace_max: 0,
        }
    }

    /// The parameters that `spc_NAME` and its variants start with, in C.
    pub fn product_arguments(&self) -> String {
        let OperandTypes { x, y, .. } = OperandTypes::of(self.x_dtype);
        format!("const {x} *x, size_t ldx, {y} *y, size_t ldy, size_t n, void *workspace")
    }

    /// How many parts `spc_NAME_part` has, if there is such an entry.
    pub fn parts(&self) -> Option<usize> {
        (self.cores > 1).then_some(self.cores)
    }

    /// The type of x, if it is an integer type.
    pub fn integer_x(&self) -> Option<Dtype> {
        Some(self.x_dtype).filter(|dtype| !dtype.is_float())
    }
}

/// The C types of x and y, and the parameter that an integer kernel adds.
pub(in crate::emit) struct OperandTypes {
    pub x: &'static str,
    pub y: &'static str,
    pub zero_point: &'static str,
}

impl OperandTypes {
    pub fn of(x_dtype: Dtype) -> Self {
        let integers = |x| Self { x, y: "int32_t", zero_point: ", int32_t x_zero_point" };
        match x_dtype {
            Dtype::I8 => integers("int8_t"),
            Dtype::U8 => integers("uint8_t"),
            Dtype::F64 => Self { x: "double", y: "double", zero_point: "" },
            // The bits of an f16, which C99 has no type for.
            Dtype::F16 => Self { x: "uint16_t", y: "uint16_t", zero_point: "" },
            _ => Self { x: "float", y: "float", zero_point: "" },
        }
    }
}
