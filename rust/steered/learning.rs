//! `SteeredDeepLab` on the small tiles that it learns on: its output, and the gradient of a loss.
//!
//! One vector holds all the channels of a cell, so a tile's layers stay in the cache. Cells beyond a
//! tile are zero.

use std::any::Any;

use rayon::prelude::*;

use super::cells::{Cells, Frame, Matrix, activate, add_outer, add_product, plus, total};
use super::{LONGEST_RATE, Weights};
use crate::error::{Invalid, Result, ensure};
use crate::simd::{SINGLES, Singles, keep_lanes, vectorised};

pub const WIDEST: usize = SINGLES;

/// (tile, channel, row, col) `values`, whose last two channels are the direction of flow.
pub struct Tiles<'a> {
    pub values: &'a [f32],
    pub shape: [usize; 4],
}

/// What the forward pass leaves for the backward one, of tiles of this `shape`.
pub struct Kept {
    shape: [usize; 4],
    /// Each is a `Tile`, whose type depends on the instruction set.
    tiles: Vec<Box<dyn Any + Send + Sync>>,
}

struct Tile<const FMA: bool> {
    inputs: Vec<Cells<FMA>>,
    frame: Frame,
    /// One for each network.
    passes: Vec<Pass<FMA>>,
}

/// Write the (tile, network, row, col) output.
pub fn outputs(
    weights: &[Weights],
    rates: &[usize],
    tiles: &Tiles,
    out: &mut [f32],
) -> Result<Kept> {
    let Tiles { values, shape } = *tiles;
    check(weights, rates, shape, out.len())?;
    let [_, channels, rows, cols] = shape;
    let tiles = (values.par_chunks_exact(channels * rows * cols))
        .zip(out.par_chunks_mut(weights.len() * rows * cols))
        .map(|(tile, out)| forward(weights, rates, tile, [rows, cols], out));
    Ok(Kept { shape, tiles: tiles.collect() })
}

/// Given the `slopes` of a loss in those outputs, write its gradient as (tile, network, weight).
///
/// The weights of a network lie end to end, in the order of `Weights`.
pub fn gradients(
    weights: &[Weights],
    rates: &[usize],
    kept: &Kept,
    slopes: &[f32],
    out: &mut [f32],
) -> Result {
    check(weights, rates, kept.shape, slopes.len())?;
    let [count, _, rows, cols] = kept.shape;
    let size: usize = weights.iter().flat_map(Weights::layers).map(<[f32]>::len).sum();
    ensure!(out.len() == count * size, "the output must hold each weight for each tile");
    (&kept.tiles, slopes.par_chunks(weights.len() * rows * cols), out.par_chunks_mut(size))
        .into_par_iter()
        .try_for_each(|(tile, slopes, out)| backward(weights, rates, tile.as_ref(), slopes, out))
}

fn check(weights: &[Weights], rates: &[usize], shape: [usize; 4], outputs: usize) -> Result {
    let [count, channels, rows, cols] = shape;
    ensure!(
        rates.iter().all(|rate| (1..=LONGEST_RATE).contains(rate)),
        "rates must be from 1 to {LONGEST_RATE}"
    );
    ensure!([rows, cols].iter().all(|side| side % 2 == 0 && *side > 0), "sides must be even");
    ensure!(
        channels > 2 && !weights.is_empty() && outputs == count * weights.len() * rows * cols,
        "the arrays do not fit {count} tiles of {rows} x {cols} cells"
    );
    let width = weights[0].head.len().saturating_sub(1);
    ensure!((1..=WIDEST).contains(&width), "a network must have from 1 to {WIDEST} channels");
    let mixing = |parts: usize| width * (parts * width + 1);
    let (stem, aspp) = ((width + 1) * (channels - 1), mixing(1 + 3 * rates.len()));
    let sizes = [stem, mixing(4), aspp, mixing(1), mixing(1), width + 1];
    ensure!(
        weights.iter().all(|one| one.layers().map(<[f32]>::len) == sizes),
        "the weights do not fit {} features and {} rates",
        channels - 2,
        rates.len()
    );
    Ok(())
}

vectorised!(
    fn forward(
        weights: &[Weights],
        rates: &[usize],
        tile: &[f32],
        shape: [usize; 2],
        out: &mut [f32],
    ) -> Box<dyn Any + Send + Sync> {
        let cells = shape[0] * shape[1];
        let (features, flow) = tile.split_at(tile.len() - 2 * cells);
        let mut inputs =
            vec![vec![Singles::default(); cells]; features.len().div_ceil(WIDEST * cells)];
        for (part, channels) in inputs.iter_mut().zip(features.chunks(WIDEST * cells)) {
            for (lane, channel) in channels.chunks(cells).take(WIDEST).enumerate() {
                part.iter_mut().zip(channel).for_each(|(cell, &value)| cell.0[lane] = value);
            }
        }
        let mut tile = Tile { inputs, frame: Frame::new(flow, shape), passes: Vec::new() };
        for (weights, out) in weights.iter().zip(out.chunks_mut(cells)) {
            let network = Network::<FMA, WIDE>::new(weights);
            let pass = network.forward(&tile.inputs, &tile.frame, rates);
            network.write_output(&tile.inputs, &pass, out);
            tile.passes.push(pass);
        }
        Box::new(tile)
    }
);

vectorised!(
    fn backward(
        weights: &[Weights],
        rates: &[usize],
        tile: &dyn Any,
        slopes: &[f32],
        out: &mut [f32],
    ) -> Result {
        let Some(Tile::<FMA> { inputs, frame, passes }) = tile.downcast_ref() else {
            return Err(Invalid("the forward pass had another instruction set".into()));
        };
        let each = slopes
            .chunks(slopes.len() / weights.len())
            .zip(out.chunks_mut(out.len() / weights.len()));
        for ((weights, pass), (slopes, out)) in weights.iter().zip(passes).zip(each) {
            Network::<FMA, WIDE>::new(weights).backward(inputs, frame, rates, pass, slopes, out);
        }
        Ok(())
    }
);

/// A 1 x 1 convolution, with a matrix for each part of its input. A part has `group` channels.
struct Dense<const FMA: bool, const WIDE: bool> {
    matrices: Vec<Matrix<FMA>>,
    bias: Singles<FMA>,
    inputs: usize,
    group: usize,
}

impl<const FMA: bool, const WIDE: bool> Dense<FMA, WIDE> {
    fn new(weights: &[f32], outputs: usize, group: usize) -> Self {
        let inputs = weights.len() / outputs - 1;
        let (mut matrices, mut bias) =
            (vec![Matrix::default(); inputs.div_ceil(group)], Singles::default());
        for (output, row) in weights.chunks(inputs + 1).enumerate() {
            for (matrix, part) in matrices.iter_mut().zip(row[..inputs].chunks(group)) {
                matrix.iter_mut().zip(part).for_each(|(to, &weight)| to.0[output] = weight);
            }
            bias.0[output] = row[inputs];
        }
        Self { matrices, bias, inputs, group }
    }

    #[inline(always)]
    fn apply(&self, parts: &[Cells<FMA>]) -> Cells<FMA> {
        let mut sums = vec![self.bias; parts[0].len()];
        for (part, matrix) in parts.iter().zip(&self.matrices) {
            add_product::<FMA, WIDE>(&mut sums, part, matrix);
        }
        sums
    }

    /// Write the gradient in the weights, as they were given, from the `slopes` in the outputs.
    #[inline(always)]
    fn write_gradient(&self, parts: &[Cells<FMA>], slopes: &[Singles<FMA>], out: &mut [f32]) {
        for (number, part) in parts.iter().enumerate() {
            let mut matrix = Matrix::default();
            add_outer::<FMA, WIDE>(&mut matrix, part, slopes);
            for (output, row) in out.chunks_mut(self.inputs + 1).enumerate() {
                let own = row[number * self.group..self.inputs].iter_mut().take(self.group);
                own.zip(&matrix).for_each(|(to, from)| *to = from.0[output]);
            }
        }
        for (row, bias) in out.chunks_mut(self.inputs + 1).zip(total(slopes).0) {
            row[self.inputs] = bias;
        }
    }

    /// Return the slopes in each part of the input.
    #[inline(always)]
    fn back(&self, slopes: &[Singles<FMA>]) -> Vec<Cells<FMA>> {
        let mut parts = vec![vec![Singles::default(); slopes.len()]; self.matrices.len()];
        for (part, matrix) in parts.iter_mut().zip(&self.matrices) {
            let transposed = std::array::from_fn(|i| Singles(matrix.map(|row| row.0[i])));
            add_product::<FMA, WIDE>(part, slopes, &transposed);
        }
        parts
    }
}

struct Network<'a, const FMA: bool, const WIDE: bool> {
    weights: &'a Weights<'a>,
    stem: Dense<FMA, WIDE>,
    encoder: Dense<FMA, WIDE>,
    aspp: Dense<FMA, WIDE>,
    context: Dense<FMA, WIDE>,
    detail: Dense<FMA, WIDE>,
    /// The weights and then the bias of the linear term.
    linear: &'a [f32],
}

/// What each layer read, and the derivative of each of the four activations.
struct Pass<const FMA: bool> {
    detail: [Cells<FMA>; 1],
    encoder: Vec<Cells<FMA>>,
    aspp: Vec<Cells<FMA>>,
    context: [Cells<FMA>; 1],
    head: Cells<FMA>,
    derivatives: [Cells<FMA>; 4],
}

impl<'a, const FMA: bool, const WIDE: bool> Network<'a, FMA, WIDE> {
    fn new(weights: &'a Weights<'a>) -> Self {
        let width = weights.head.len() - 1;
        let (stem, linear) = weights.stem.split_at(weights.stem.len() / (width + 1) * width);
        let [encoder, aspp, context, detail] =
            [weights.encoder, weights.aspp, weights.context, weights.detail]
                .map(|layer| Dense::new(layer, width, width));
        Self {
            weights,
            stem: Dense::new(stem, width, WIDEST),
            encoder,
            aspp,
            context,
            detail,
            linear,
        }
    }

    #[inline(always)]
    fn forward(&self, inputs: &[Cells<FMA>], frame: &Frame, rates: &[usize]) -> Pass<FMA> {
        let (detail, first) = activate(self.stem.apply(inputs));
        let encoder = frame.steer(frame.halve(&detail), &[1]);
        let (encoded, second) = activate(self.encoder.apply(&encoder));
        let aspp = frame.steer(plus(encoded, &encoder[0]), rates);
        let (context, third) = activate(self.aspp.apply(&aspp));
        let (detail, context) = ([detail], [context]);
        let joined = frame.add_doubled(self.detail.apply(&detail), &self.context.apply(&context));
        let (head, fourth) = activate(joined);
        Pass { detail, encoder, aspp, context, head, derivatives: [first, second, third, fourth] }
    }

    #[inline(always)]
    fn write_output(&self, inputs: &[Cells<FMA>], pass: &Pass<FMA>, out: &mut [f32]) {
        let ((head, head_bias), (linear, bias)) =
            (vectors(self.weights.head), vectors(self.linear));
        for (cell, out) in out.iter_mut().enumerate() {
            keep_lanes();
            let mut sum = pass.head[cell] * head[0];
            for (part, &weights) in inputs.iter().zip(&linear) {
                sum = sum.add_product(part[cell], weights);
            }
            let (first, last) = sum.0.split_at(WIDEST / 2);
            let pairs: [f32; WIDEST / 2] = std::array::from_fn(|i| first[i] + last[i]);
            *out = pairs.iter().sum::<f32>() + (head_bias + bias);
        }
    }

    #[inline(always)]
    fn backward(
        &self,
        inputs: &[Cells<FMA>],
        frame: &Frame,
        rates: &[usize],
        pass: &Pass<FMA>,
        slopes: &[f32],
        mut out: &mut [f32],
    ) {
        let [stem, encoder, aspp, context, detail, head] =
            self.weights.layers().map(|layer| out.split_off_mut(..layer.len()).expect("checked"));
        let (stem, linear) = stem.split_at_mut(stem.len() - self.linear.len());
        write_row(inputs, slopes, linear);
        write_row(std::slice::from_ref(&pass.head), slopes, head);

        let [first, second, third, fourth] = &pass.derivatives;
        let head = vectors(self.weights.head).0[0];
        let mut joined = fourth.clone();
        for (cell, &slope) in joined.iter_mut().zip(slopes) {
            keep_lanes();
            *cell = *cell * head * Singles::all(slope);
        }
        self.detail.write_gradient(&pass.detail, &joined, detail);
        let coarse = frame.undouble(&joined);
        self.context.write_gradient(&pass.context, &coarse, context);
        let coarse = times(self.context.back(&coarse).remove(0), third);
        self.aspp.write_gradient(&pass.aspp, &coarse, aspp);
        let residual = frame.unsteer(self.aspp.back(&coarse), rates);
        let coarse = times(residual.clone(), second);
        self.encoder.write_gradient(&pass.encoder, &coarse, encoder);
        let coarse = plus(frame.unsteer(self.encoder.back(&coarse), &[1]), &residual);
        let fine = frame.add_unhalved(self.detail.back(&joined).remove(0), &coarse);
        self.stem.write_gradient(inputs, &times(fine, first), stem);
    }
}

/// Return the weights of a layer with one output as vectors, and its bias.
fn vectors<const FMA: bool>(row: &[f32]) -> (Cells<FMA>, f32) {
    let (bias, weights) = row.split_last().expect("a bias");
    let padded = |part: &[f32]| Singles(std::array::from_fn(|i| *part.get(i).unwrap_or(&0.0)));
    (weights.chunks(WIDEST).map(padded).collect(), *bias)
}

/// Write the gradient in the weights of such a layer.
#[inline(always)]
fn write_row<const FMA: bool>(parts: &[Cells<FMA>], slopes: &[f32], out: &mut [f32]) {
    let (bias, weights) = out.split_last_mut().expect("a bias");
    *bias = slopes.iter().sum();
    for (part, out) in parts.iter().zip(weights.chunks_mut(WIDEST)) {
        let mut sum = Singles::default();
        for (&cell, &slope) in part.iter().zip(slopes) {
            keep_lanes();
            sum = sum.add_product(cell, Singles::all(slope));
        }
        out.copy_from_slice(&sum.0[..out.len()]);
    }
}

#[inline(always)]
fn times<const FMA: bool>(mut cells: Cells<FMA>, factors: &[Singles<FMA>]) -> Cells<FMA> {
    for (cell, &factor) in cells.iter_mut().zip(factors) {
        keep_lanes();
        *cell = *cell * factor;
    }
    cells
}
