//! Pooling: the sum or the extreme of what a window covers, in each channel. Also its gradient.

use super::{Window, channel_size};
use crate::error::{Result, bail};
use crate::graph::primitives::arithmetic::{Number, in_number_type};
use crate::graph::primitives::reduce::{Reduction, with_combiner};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type, View};
use crate::matrix::Element;

impl Window {
    /// The type of the result of pooling `x`.
    pub fn pool_type(&self, x: &Type) -> Result<Type> {
        let [batch, channels, lengths @ ..] = &x.shape[..] else { bail!("{x} has no channels") };
        if matches!(x.element, Element::Bool | Element::U64) {
            bail!("a window does not slide over {}", x.element);
        }
        let mut shape = vec![*batch, *channels];
        shape.extend(self.output_lengths(lengths)?);
        Ok(Type { element: x.element, shape })
    }

    /// Pools `x` to a result of type `ty`.
    pub fn pool(&self, reduction: Reduction, x: &Tensor, ty: &Type) -> Tensor {
        if self.covers(x) {
            return reduction.evaluate(x, &(2..x.shape().len()).collect::<Vec<_>>());
        }
        in_number_type!(ty.element, pool(self, reduction, x, &ty.shape)).cast(ty.element)
    }

    /// Whether the window is exactly one channel of `x`. Each of its many taps would then have a run of one element.
    fn covers(&self, x: &Tensor) -> bool {
        self.kernel == x.shape()[2..] && self.pads.iter().all(|&pads| pads == (0, 0))
    }

    /// The gradient of x, from x, the result y and the gradient of y. Of equal extremes, the first takes it all.
    pub fn pool_gradient(&self, reduction: Reduction, [x, y, y_gradient]: [&Tensor; 3]) -> Tensor {
        if reduction == Reduction::Sum && self.covers(x) {
            return View::broadcast(y.shape(), x.shape()).evaluate(y_gradient);
        }
        let taps = self.runs(&x.shape()[2..], &y.shape()[2..]);
        let input_size = channel_size(x.shape());
        let positions = channel_size(y.shape());
        let stride = self.last_stride();
        let mut result = Tensor::zeros(x.ty.clone());
        for_each_row(result.values_mut::<f32>(), input_size, positions * taps.len(), &|channel, x_gradient| {
            let x = &x.values::<f32>()[channel * input_size..];
            let y = &y.values::<f32>()[channel * positions..];
            let mut unclaimed = y_gradient.values::<f32>()[channel * positions..][..positions].to_vec();
            for run in taps.iter().flatten() {
                if reduction == Reduction::Sum {
                    run.add_back(&unclaimed, x_gradient, stride);
                    continue;
                }
                for (output, input) in run.outputs.clone().zip((run.first_input..).step_by(stride)) {
                    // A branch here could not be predicted.
                    let share = std::hint::select_unpredictable(x[input] == y[output], unclaimed[output].to_bits(), 0);
                    x_gradient[input] += f32::from_bits(share);
                    unclaimed[output] -= f32::from_bits(share);
                }
            }
        });
        result
    }
}

fn pool<T: Number>(window: &Window, reduction: Reduction, x: &Tensor, shape: &[usize]) -> Tensor {
    let identity = reduction.identity(x.element()).cast(T::ELEMENT).values::<T>()[0];
    let x = x.cast(T::ELEMENT);
    let taps = window.runs(&x.shape()[2..], &shape[2..]);
    let input_size = channel_size(x.shape());
    let positions = channel_size(shape);
    let mut result = Tensor::zeros(Type::new(T::ELEMENT, shape));
    for_each_row(result.values_mut::<T>(), positions, positions * taps.len(), &|channel, outputs| {
        let inputs = &x.values::<T>()[channel * input_size..];
        outputs.fill(identity);
        for run in taps.iter().flatten() {
            with_combiner!(reduction, T, combine => run.update(outputs, inputs, window.last_stride(), combine));
        }
    });
    result
}
