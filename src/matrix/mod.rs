//! The data that everything else works on: layers, their dense and sparse storage, element types, N:M patterns and
//! index maps. The dense f32 product is here too, since both pruning and the evaluation of graphs need it.

mod assemble;
mod blocks;
mod computed;
mod declared;
mod dense;
mod element;
mod float8;
mod glob;
mod layer;
mod lists;
mod maps;
mod names;
mod pattern;
mod product;
mod quantise;
mod rounding;
mod sparse;
mod survey;
mod view;

pub(crate) use assemble::Assembler;
pub(crate) use blocks::{Band, BlockScratch, Divisor};
pub(crate) use computed::{Element, with_rust_type};
pub(crate) use declared::Declared;
pub(crate) use dense::{Dense, Real, gather_columns, gather_strided};
pub use element::Dtype;
pub(crate) use glob::Glob;
pub use layer::Layout;
pub(crate) use layer::{Conv, Layer, LayerInfo, Matrix};
pub(crate) use lists::{Lists, positions};
pub(crate) use maps::{IndexMap, UNUSED};
pub(crate) use names::{Namer, prefixed};
pub use pattern::Pattern;
pub(crate) use pattern::{BadGroup, Grouping};
pub(crate) use product::{Accumulate, Needed, dot_in_vectors, multiply_tiles};
pub(crate) use quantise::{ChannelQuantisation, Quantisation};
pub(crate) use sparse::{Entry, Row, Sparse, split_at_bounds};
pub(crate) use survey::Survey;
pub(crate) use view::{MatrixView, MatrixViewMut};
