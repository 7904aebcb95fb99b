//! A band of a layer, as a smaller layer that any target can tile.

use std::ops::Range;

use crate::graph::Binary;
use crate::lower::steps::{Access, Buffers, Expression, Finish, Home, LayerStep, Sweep, Work};

/// The axis of a layer's x and y that comes after the batch and the channels.
pub(super) const FIRST_SPATIAL_AXIS: usize = 2;

/// Some of a layer's positions. Its accesses lead into the whole tensors.
pub(super) struct LayerBand {
    /// Its `y` and `y_stride` are still those of the whole layer.
    layer: LayerStep,
    /// Where the band's sums lie in y.
    y: Access,
}

impl LayerBand {
    /// The band with these `outputs` along a spatial axis, unless they read nothing but padding.
    pub fn new(whole: &LayerStep, axis: usize, outputs: Range<usize>) -> Option<Self> {
        let window = &whole.window;
        let spatial = axis - FIRST_SPATIAL_AXIS;
        let (padding, _) = window.pads[spatial];
        // These count from the start of the padding.
        let start = outputs.start * window.strides[spatial];
        let last_start = (outputs.end - 1) * window.strides[spatial];
        let end = last_start + (window.kernel[spatial] - 1) * window.dilations[spatial] + 1;
        let inside = start.max(padding)..end.min(padding + whole.shape[axis]);
        if inside.is_empty() {
            return None;
        }

        let mut layer = whole.clone();
        layer.shape[axis] = inside.len();
        layer.window.pads[spatial] = (inside.start - start, end - inside.end);
        layer.x = whole.x.with_accesses(|access| narrowed(access, axis, inside.start - padding, &layer.shape));
        let y_shape = layer.y_image().shape;
        let in_band = |access: &Access| narrowed(access, axis, outputs.start, &y_shape);
        let y = in_band(&whole.y_image().access);
        layer.finish = whole.finish.as_ref().map(|finish| finish.with_accesses(in_band));
        if let Some(addend) = &mut layer.epilogue.addend {
            *addend = Access { buffer: addend.buffer, offset: addend.offset + y.offset, strides: y.strides.clone() };
        }
        Some(Self { layer, y })
    }

    /// Every access that the band reads, with its shape.
    pub fn reads(&self) -> Vec<(Access, Vec<usize>)> {
        let layer = &self.layer;
        let of_x = layer.x.accesses().into_iter().chain(layer.zero_point.accesses());
        let of_y = layer.finish.iter().flat_map(|finish| finish.value.accesses()).chain(&layer.epilogue.addend);
        let mut reads: Vec<_> = of_x.map(|access| (access.clone(), layer.shape.to_vec())).collect();
        reads.extend(of_y.map(|access| (access.clone(), layer.y_image().shape)));
        reads
    }

    /// Where the band leaves its results, with their shape.
    pub fn result(&self) -> (Access, Vec<usize>) {
        let to = self.layer.finish.as_ref().map_or(&self.y, |finish| &finish.to);
        (to.clone(), self.layer.y_image().shape)
    }

    /// The band's work, once `locate` has said where each access finds its elements.
    pub fn works(self, locate: &dyn Fn(&Access) -> Access, buffers: &mut Buffers) -> Vec<Work> {
        let Self { mut layer, y } = self;
        layer.x = layer.x.with_accesses(locate);
        layer.zero_point = layer.zero_point.with_accesses(locate);
        let shape = layer.y_image().shape;
        let element = buffers[layer.y].element;
        if let Some(finish) = &layer.finish {
            layer.finish = Some(finish.with_accesses(locate));
            layer.y = buffers.row_major(element, &shape).buffer;
            layer.y_stride = layer.positions();
            return vec![Work::Layer(Box::new(layer))];
        }

        layer.y_stride = locate(&Access { strides: vec![layer.y_stride as isize], ..y }).strides[0] as usize;
        let y = locate(&y);
        let start = y.offset as usize;
        layer.y = buffers.add(element, buffers[y.buffer].count - start, Home::Within(y.buffer, start));
        layer.epilogue.addend = layer.epilogue.addend.as_ref().map(locate);
        // A product takes its addend only if that lies as y does.
        let Some(addend) = layer.epilogue.addend.take_if(|addend| addend.strides != y.strides) else {
            return vec![Work::Layer(Box::new(layer))];
        };
        let sum = Expression::binary(Binary::Add, buffers.load(&y), buffers.load(&addend));
        let adding = Sweep::map(&shape, y, std::mem::take(&mut layer.epilogue.bounds).apply(sum));
        vec![Work::Layer(Box::new(layer)), Work::Sweeps(vec![adding])]
    }
}

/// The part of an access that has this shape, and starts at the entry `first` of an axis.
fn narrowed(access: &Access, axis: usize, first: usize, shape: &[usize]) -> Access {
    Access::new(access.buffer, access.moved(axis, first).offset, &access.strides, shape)
}

impl Finish {
    fn with_accesses(&self, replace: impl Fn(&Access) -> Access) -> Self {
        Self { to: replace(&self.to), value: self.value.with_accesses(replace) }
    }
}
