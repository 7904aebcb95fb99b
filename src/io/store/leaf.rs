//! The steps from a stored element to its real value, and back.
//!
//! A model may store integers and dequantise them, or cast or clamp its weights before it uses them. spc prunes the
//! real values, so it follows those steps forward to read a weight, and backward to store a new one. A
//! *step* here is one [`Conversion`], and a [`Leaf`] is a stored tensor with its steps.

use std::sync::Arc;

use super::{Store, StoredTensor};
use crate::matrix::{Dtype, Quantisation};

/// A scale or a zero point, looked up by an element's place in its stored tensor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ElementTable {
    pub values: Vec<f64>,
    /// The axes along which it varies.
    pub(super) axes: Vec<TableAxis>,
}

/// How a table's values vary along one axis of the tensor that it serves.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct TableAxis {
    /// The axis's stride among the stored elements.
    pub stored_stride: usize,
    pub length: usize,
    /// How many neighbours along the axis share one value.
    pub block: usize,
    /// The axis's stride among the table's values.
    pub value_stride: usize,
}

impl ElementTable {
    pub fn constant(value: f64) -> Self {
        Self { values: vec![value], axes: Vec::new() }
    }

    /// The table, or `None` if all its values are 0.
    pub fn unless_zero(&self) -> Option<&Self> {
        self.values.iter().any(|&value| value != 0.0).then_some(self)
    }

    /// Which of the values serves an element.
    #[inline]
    pub(super) fn index_for(&self, element: usize) -> usize {
        let offset = |axis: &TableAxis| element / axis.stored_stride % axis.length / axis.block * axis.value_stride;
        self.axes.iter().map(offset).sum()
    }

    /// The value that serves an element.
    #[inline]
    pub fn at(&self, element: usize) -> f64 {
        self.values[self.index_for(element)]
    }

    /// For each value of the table, the Euclidean norm of the elements that it serves. `elements` is the whole tensor.
    pub fn norms(&self, elements: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut squares = vec![0.0; self.values.len()];
        for (index, element) in elements.enumerate() {
            squares[self.index_for(index)] += element * element;
        }
        squares.into_iter().map(f64::sqrt).collect()
    }
}

/// The scales and zero points of a stored tensor, which may each vary by its axes and blocks.
type StoredQuantisation = Quantisation<ElementTable, ElementTable>;

impl StoredQuantisation {
    /// The scale and the zero point that serve an element.
    #[inline]
    fn at(&self, element: usize) -> Quantisation<f64, f64> {
        Quantisation { scale: self.scale.at(element), zero_point: self.zero_point.at(element) }
    }
}

/// Something done to each element on its way from storage.
#[derive(Debug, PartialEq)]
pub(crate) enum Conversion {
    /// Rounds to the nearest number of this type, as a Cast does.
    Round(Dtype),
    /// Rounds to a level from `lowest` to `highest`.
    Quantise {
        quantisation: StoredQuantisation,
        lowest: f64,
        highest: f64,
    },
    Dequantise(StoredQuantisation),
    /// Multiplies by a factor. Unlike `Dequantise`, it does not make the weights count as quantised.
    Scale(ElementTable),
    Clamp {
        lowest: f64,
        highest: f64,
    },
    Abs,
    Tanh,
    Sign,
    /// Rounds to the nearest whole number.
    Whole,
}

impl Conversion {
    /// The step's result for `value`, which is that of the tensor's `element`th element.
    #[inline]
    fn apply(&self, element: usize, value: f64) -> f64 {
        match self {
            Self::Round(dtype) => dtype.round(value),
            Self::Quantise { quantisation, lowest, highest } => {
                quantisation.at(element).quantise(value).clamp(*lowest, *highest)
            }
            Self::Dequantise(quantisation) => quantisation.at(element).dequantise(value),
            Self::Scale(factor) => value * factor.at(element),
            Self::Clamp { lowest, highest } => value.clamp(*lowest, *highest),
            Self::Abs => value.abs(),
            Self::Tanh => libm::tanh(value),
            Self::Sign if value == 0.0 => 0.0,
            Self::Sign => value.signum(),
            Self::Whole => f64::from((value as f32).round_ties_even()),
        }
    }

    /// An input for which the step's result is as near to `value` as any.
    fn undo(&self, element: usize, value: f64) -> f64 {
        const BELOW_ONE: f64 = 1f64.next_down();
        let over = |divisor: f64| if divisor == 0.0 { 0.0 } else { value / divisor };
        match self {
            Self::Round(_) | Self::Clamp { .. } | Self::Sign | Self::Whole => value,
            Self::Quantise { quantisation, .. } => quantisation.at(element).dequantise(value),
            Self::Dequantise(Quantisation { scale, zero_point }) => over(scale.at(element)) + zero_point.at(element),
            Self::Scale(factor) => over(factor.at(element)),
            Self::Abs => value.max(0.0),
            Self::Tanh => libm::atanh(value.clamp(-BELOW_ONE, BELOW_ONE)),
        }
    }

    /// Whether an input that means zero gives a result that does too. `zero` is that input, if it is not plain 0.
    fn keeps_zero(&self, zero: Option<&ElementTable>) -> bool {
        let zeros = match zero {
            Some(zero_point) => &zero_point.values[..],
            None => &[0.0],
        };
        match self {
            Self::Round(dtype) => zero.is_none() || zeros.iter().all(|&value| dtype.round(value) == value),
            // A scale of zero would divide zero by zero.
            Self::Quantise { quantisation, .. } => {
                zero.is_none() && quantisation.scale.values.iter().all(|&scale| scale as f32 != 0.0)
            }
            Self::Dequantise(Quantisation { zero_point, .. }) => zero == zero_point.unless_zero(),
            Self::Clamp { lowest, highest } => zeros.iter().all(|value| (lowest..=highest).contains(&value)),
            Self::Scale(_) | Self::Abs | Self::Tanh | Self::Sign | Self::Whole => zero.is_none(),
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
    /// Compares addresses first, as the matrices of a batch share their steps, whose parameters may be long.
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
        // An element that a sparse or masked tensor leaves out can only be zero.
        if tensor.byte_range(element).is_some() { tensor.nearest(wanted) } else { 0.0 }
    }

    pub fn is_quantised(&self) -> bool {
        self.steps.iter().any(|step| matches!(**step, Conversion::Quantise { .. } | Conversion::Dequantise(_)))
    }

    /// Whether its steps do more than round.
    pub fn is_rescaled(&self) -> bool {
        self.steps.iter().any(|step| !matches!(**step, Conversion::Round(_)))
    }

    /// The distance between the levels that an element is quantised to, if it is quantised.
    pub fn scale(&self, element: usize) -> Option<f64> {
        self.steps.iter().fold(None, |so_far, step| match &**step {
            Conversion::Dequantise(Quantisation { scale, .. }) => Some(scale.at(element)),
            Conversion::Scale(factor) => Some(so_far? * factor.at(element)),
            Conversion::Tanh | Conversion::Sign => None,
            _ => so_far,
        })
    }

    /// What a stored element must be to mean zero, if that is not 0.
    pub fn zero_point(&self) -> Option<&ElementTable> {
        for step in &self.steps {
            match &**step {
                Conversion::Round(_) | Conversion::Clamp { .. } => {}
                Conversion::Dequantise(Quantisation { zero_point, .. }) => return zero_point.unless_zero(),
                _ => return None,
            }
        }
        None
    }

    /// Whether the tensor can hold its zero point, and every step passes that on so that it ends as zero.
    pub fn can_be_zeroed(&self, store: &Store) -> bool {
        // What a pruned element is after the steps so far, where `None` is plain 0.
        let mut zero = self.zero_point();
        let tensor = &store.tensors[self.tensor];
        let is_held = |&value: &f64| tensor.nearest(value) == value && !tensor.has_absent_elements();
        if zero.is_some_and(|zero_point| !zero_point.values.iter().all(is_held)) {
            return false;
        }
        for step in &self.steps {
            if !step.keeps_zero(zero) {
                return false;
            }
            match &**step {
                Conversion::Quantise { quantisation, .. } => zero = quantisation.zero_point.unless_zero(),
                Conversion::Dequantise(_) => zero = None,
                _ => {}
            }
        }
        zero.is_none()
    }
}
