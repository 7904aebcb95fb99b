//! The steps from a stored element to its real value, and back.

use std::sync::Arc;

use super::{Store, StoredTensor};
use crate::matrix::Dtype;

/// A scale or a zero point, looked up by an element's place in its stored tensor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Parameter {
    pub values: Vec<f64>,
    /// For each axis along which it varies: the stored stride, the length, the block size and its own stride.
    pub(super) axes: Vec<[usize; 4]>,
}

impl Parameter {
    pub fn constant(value: f64) -> Self {
        Self { values: vec![value], axes: Vec::new() }
    }

    pub fn unless_zero(&self) -> Option<&Self> {
        self.values.iter().any(|&value| value != 0.0).then_some(self)
    }

    /// Which of the values serves an element.
    #[inline]
    pub(super) fn place(&self, element: usize) -> usize {
        self.axes.iter().map(|[stride, length, block, step]| element / stride % length / block * step).sum()
    }

    #[inline]
    pub fn at(&self, element: usize) -> f64 {
        self.values[self.place(element)]
    }

    /// For each value, the norm of those of a tensor's `elements` that it serves.
    pub fn norms(&self, elements: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut squares = vec![0.0; self.values.len()];
        for (index, element) in elements.enumerate() {
            squares[self.place(index)] += element * element;
        }
        squares.into_iter().map(f64::sqrt).collect()
    }
}

/// Something done to each element on its way from storage.
#[derive(Debug, PartialEq)]
pub(crate) enum Conversion {
    Round(Dtype),
    Quantise {
        scale: Parameter,
        zero_point: Parameter,
        lowest: f64,
        highest: f64,
    },
    Dequantise {
        scale: Parameter,
        zero_point: Parameter,
    },
    /// A factor that makes no levels of the weights.
    Scale(Parameter),
    Clamp {
        lowest: f64,
        highest: f64,
    },
    Abs,
    Tanh,
    Sign,
    /// To the nearest whole number.
    Whole,
}

impl Conversion {
    #[inline]
    fn apply(&self, element: usize, value: f64) -> f64 {
        match self {
            Self::Round(dtype) => dtype.round(value),
            Self::Quantise { scale, zero_point, lowest, highest } => {
                let level = f64::from((value as f32 / scale.at(element) as f32).round_ties_even());
                (level + zero_point.at(element)).clamp(*lowest, *highest)
            }
            Self::Dequantise { scale, zero_point } => (value - zero_point.at(element)) * scale.at(element),
            Self::Scale(factor) => value * factor.at(element),
            Self::Clamp { lowest, highest } => value.clamp(*lowest, *highest),
            Self::Abs => value.abs(),
            Self::Tanh => libm::tanh(value),
            Self::Sign if value == 0.0 => 0.0,
            Self::Sign => value.signum(),
            Self::Whole => f64::from((value as f32).round_ties_even()),
        }
    }

    /// An input whose result is as near to `value` as any.
    fn undo(&self, element: usize, value: f64) -> f64 {
        const BELOW_ONE: f64 = 1f64.next_down();
        let over = |divisor: f64| if divisor == 0.0 { 0.0 } else { value / divisor };
        match self {
            Self::Round(_) | Self::Clamp { .. } | Self::Sign | Self::Whole => value,
            Self::Quantise { scale, zero_point, .. } => (value - zero_point.at(element)) * scale.at(element),
            Self::Dequantise { scale, zero_point } => over(scale.at(element)) + zero_point.at(element),
            Self::Scale(factor) => over(factor.at(element)),
            Self::Abs => value.max(0.0),
            Self::Tanh => libm::atanh(value.clamp(-BELOW_ONE, BELOW_ONE)),
        }
    }
}

/// A stored tensor, and the steps that give its real values.
#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    pub tensor: usize,
    pub steps: Vec<Arc<Conversion>>,
}

impl PartialEq for Leaf {
    /// The matrices of a batch share their steps, whose parameters may be long.
    fn eq(&self, other: &Self) -> bool {
        let same_steps = || self.steps.iter().zip(&other.steps).all(|(a, b)| Arc::ptr_eq(a, b) || a == b);
        self.tensor == other.tensor && self.steps.len() == other.steps.len() && same_steps()
    }
}

impl Leaf {
    /// A function from an element's index to its real value.
    pub fn reader<'a>(&'a self, store: &'a Store) -> impl Fn(usize) -> f64 + Sync + 'a {
        let bytes = store.bytes(self.tensor);
        let tensor = &store.tensors[self.tensor];
        move |element| self.real(element, tensor.element(bytes, element))
    }

    /// What an element means if `stored` is stored for it.
    #[inline]
    pub fn real(&self, element: usize, stored: f64) -> f64 {
        self.steps.iter().fold(stored, |value, step| step.apply(element, value))
    }

    /// What to store for an element of `tensor`, so that it means as nearly `real` as it can.
    pub fn nearest_stored(&self, tensor: &StoredTensor, element: usize, real: f64) -> f64 {
        let wanted = self.steps.iter().rev().fold(real, |value, step| step.undo(element, value));
        if tensor.place(element).is_some() { tensor.nearest(wanted) } else { 0.0 }
    }

    pub fn is_quantised(&self) -> bool {
        self.steps.iter().any(|step| matches!(**step, Conversion::Quantise { .. } | Conversion::Dequantise { .. }))
    }

    /// Whether its steps do more than round.
    pub fn is_rescaled(&self) -> bool {
        self.steps.iter().any(|step| !matches!(**step, Conversion::Round(_)))
    }

    /// The step between the levels that an element is quantised to.
    pub fn scale(&self, element: usize) -> Option<f64> {
        self.steps.iter().fold(None, |so_far, step| match &**step {
            Conversion::Dequantise { scale, .. } => Some(scale.at(element)),
            Conversion::Scale(factor) => Some(so_far? * factor.at(element)),
            Conversion::Tanh | Conversion::Sign => None,
            _ => so_far,
        })
    }

    /// What a stored element must be to mean zero, if that is not 0.
    pub fn zero_point(&self) -> Option<&Parameter> {
        match self
            .steps
            .iter()
            .map(|step| &**step)
            .find(|step| !matches!(step, Conversion::Round(_) | Conversion::Clamp { .. }))?
        {
            Conversion::Dequantise { zero_point, .. } => zero_point.unless_zero(),
            _ => None,
        }
    }

    /// Whether the tensor can hold its zero point, and every step passes that on so that it ends as zero.
    pub fn can_be_zeroed(&self, store: &Store) -> bool {
        let tensor = &store.tensors[self.tensor];
        let is_held = |&value: &f64| tensor.nearest(value) == value && !tensor.has_absent_elements();
        let stored = self.zero_point();
        let last = self.steps.iter().try_fold(stored, |zero, step| match &**step {
            Conversion::Round(dtype) => {
                let is_exact = |zero: &Parameter| zero.values.iter().all(|&value| dtype.round(value) == value);
                zero.is_none_or(is_exact).then_some(zero)
            }
            // Zero over zero is NaN.
            Conversion::Quantise { scale, .. } if scale.values.iter().any(|&scale| scale as f32 == 0.0) => None,
            Conversion::Quantise { zero_point, .. } => zero.is_none().then_some(zero_point.unless_zero()),
            Conversion::Dequantise { zero_point, .. } => (zero == zero_point.unless_zero()).then_some(None),
            Conversion::Clamp { lowest, highest } => {
                let zeros = zero.map_or(&[0.0][..], |zero| &zero.values);
                zeros.iter().all(|value| (lowest..=highest).contains(&value)).then_some(zero)
            }
            Conversion::Scale(_) | Conversion::Abs | Conversion::Tanh | Conversion::Sign | Conversion::Whole => {
                zero.is_none().then_some(None)
            }
        });
        last == Some(None) && stored.is_none_or(|zero_point| zero_point.values.iter().all(is_held))
    }
}
