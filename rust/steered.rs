//! The forward pass of `SteeredDeepLab`, row by row, so that no layer leaves the cache.
//!
//! A task walks down a strip of the grid. Each layer keeps only the last few of its rows, which the
//! next one reads. Cells nearer than `reach` to a task's edge are computed but not written.

mod cells;
mod layers;
pub mod learning;

use std::ops::Range;

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{SINGLES, Singles, vectorised};
use layers::{Dense, Row};

/// Cells across a task, and the most rows that it writes.
const STRIP: usize = 256;
const BAND: usize = 512;
pub const LONGEST_RATE: usize = 16;

/// The weights of one network, each as (output, input) with the bias as one more input.
///
/// The `stem` has one more output than the others' `width`: the linear term.
pub struct Weights<'a> {
    pub stem: &'a [f32],
    pub encoder: &'a [f32],
    pub aspp: &'a [f32],
    pub context: &'a [f32],
    pub detail: &'a [f32],
    pub head: &'a [f32],
}

impl Weights<'_> {
    fn layers(&self) -> [&[f32]; 6] {
        [self.stem, self.encoder, self.aspp, self.context, self.detail, self.head]
    }
}

/// Grids of the `features`, and of the direction of `flow`, east and north, with `cols` columns.
pub struct Inputs<'a> {
    pub features: Vec<Vec<&'a [f32]>>,
    pub flow: [Vec<&'a [f32]>; 2],
    pub cols: usize,
}

struct Network {
    stem: Dense,
    encoder: Dense,
    aspp: Dense,
    context: Dense,
    detail: Dense,
    head: Dense,
}

impl Network {
    fn new(weights: &Weights, features: usize, rates: usize) -> Result<Self> {
        let width = weights.head.len().saturating_sub(1);
        Ok(Self {
            stem: Dense::new(weights.stem, width + 1, features)?,
            encoder: Dense::new(weights.encoder, width, 4 * width)?,
            aspp: Dense::new(weights.aspp, width, (1 + 3 * rates) * width)?,
            context: Dense::new(weights.context, width, width)?,
            detail: Dense::new(weights.detail, width, width)?,
            head: Dense::new(weights.head, 1, width)?,
        })
    }
}

struct Job<'a> {
    networks: Vec<Network>,
    inputs: &'a Inputs<'a>,
    rates: &'a [usize],
    /// Cells of the input that an output depends on, each way.
    reach: usize,
}

/// Write each network's output, without a `border` of the inputs, as (network, row, col).
///
/// Parts of the grid that have no `wanted` cell may be left as they are.
pub fn steered(
    weights: &[Weights],
    rates: &[usize],
    inputs: &Inputs,
    border: usize,
    wanted: &[u8],
    out: &mut [f32],
) -> Result {
    ensure!(
        !rates.is_empty() && rates.iter().all(|rate| (1..=LONGEST_RATE).contains(rate)),
        "rates must be from 1 to {LONGEST_RATE}"
    );
    let reach = 2 * (rates.iter().max().expect("a rate") + 2);
    let (rows, cols) = (inputs.flow[0].len(), inputs.cols);
    ensure!(
        [rows, cols, border].iter().all(|size| size % 2 == 0) && border >= reach,
        "the grid's sides and its border must be even, and the border at least {reach}"
    );
    let shape = [rows, cols].map(|size| size.saturating_sub(2 * border));
    let fits = |grid: &Vec<&[f32]>| grid.len() == rows && grid.iter().all(|row| row.len() == cols);
    ensure!(
        inputs.features.iter().chain(&inputs.flow).all(fits)
            && wanted.len() == shape[0] * shape[1]
            && out.len() == weights.len() * wanted.len(),
        "the arrays do not fit a grid of {rows} x {cols} cells"
    );
    let networks = weights.iter().map(|one| Network::new(one, inputs.features.len(), rates.len()));
    let job = Job { networks: networks.collect::<Result<_>>()?, inputs, rates, reach };
    if out.is_empty() {
        return Ok(());
    }

    // A task's pieces of `out` lie by network, and then by row.
    let step = STRIP - 2 * reach;
    let across = shape[1].div_ceil(step);
    let mut tasks: Vec<Vec<&mut [f32]>> = Vec::new();
    tasks.resize_with(shape[0].div_ceil(BAND) * across, Vec::new);
    for (row, cells) in (0..shape[0]).cycle().zip(out.chunks_mut(shape[1])) {
        for (task, piece) in tasks[row / BAND * across..].iter_mut().zip(cells.chunks_mut(step)) {
            task.push(piece);
        }
    }
    tasks.par_iter_mut().enumerate().for_each(|(task, out)| {
        let (top, left) = (task / across * BAND, task % across * step);
        let (height, width) = (out.len() / weights.len(), out[0].len());
        let is_wanted = |row: &usize| {
            wanted[(top + row) * shape[1] + left..][..width].iter().any(|&cell| cell != 0)
        };
        if let (Some(first), Some(last)) =
            ((0..height).find(is_wanted), (0..height).rfind(is_wanted))
        {
            let corner = [top + border - reach, left + border - reach];
            walk(&job, corner, first / 2..last / 2 + 1, out);
        }
    });
    Ok(())
}

vectorised!(
    fn walk(job: &Job, corner: [usize; 2], pairs: Range<usize>, out: &mut [&mut [f32]]) {
        if WIDE {
            walk_by::<FMA, 4>(job, corner, pairs, out)
        } else {
            walk_by::<FMA, 1>(job, corner, pairs, out)
        }
    }
);

/// The last rows of a layer.
struct Ring<const FMA: bool>(Vec<Row<FMA>>);

impl<const FMA: bool> Ring<FMA> {
    fn new(rows: usize, channels: usize, cells: usize) -> Self {
        Self(vec![Row::new(channels, cells); rows])
    }

    #[inline(always)]
    fn at(&self, row: usize) -> &Row<FMA> {
        &self.0[row % self.0.len()]
    }

    #[inline(always)]
    fn at_mut(&mut self, row: usize) -> &mut Row<FMA> {
        let count = self.0.len();
        &mut self.0[row % count]
    }
}

/// What one network keeps: `stem` by rows, and the others by pairs of rows.
struct Kept<const FMA: bool> {
    stem: Ring<FMA>,
    halved: Ring<FMA>,
    encoded: Ring<FMA>,
    context: Ring<FMA>,
}

/// Write these `pairs` of rows of a task, whose input starts at `corner`. `N` vectors go abreast.
#[inline(always)]
fn walk_by<const FMA: bool, const N: usize>(
    job: &Job,
    corner: [usize; 2],
    pairs: Range<usize>,
    out: &mut [&mut [f32]],
) {
    let Job { networks, inputs, rates, reach } = job;
    let (lag, width, height) = (reach / 2, networks[0].head.inputs, out.len() / networks.len());
    let cells = (out[0].len() + 2 * reach).next_multiple_of(2 * N * SINGLES);
    let (longest, half) = (lag - 2, cells / 2);
    let mut kept: Vec<_> = (networks.iter())
        .map(|_| Kept::<FMA> {
            stem: Ring::new(2 * lag + 2, width + 1, cells),
            halved: Ring::new(3, width, half),
            encoded: Ring::new(2 * longest + 1, width, half),
            context: Ring::new(3, width, cells),
        })
        .collect();
    let mut flow = Ring::new(lag, 2, half);
    let mut read = [0; 2].map(|_| Row::new(inputs.features.len().max(2), cells));
    let mut sums = Row::new((1 + 3 * rates.len()) * width, half);
    let [mut mixed, mut context] = [0; 2].map(|_| Row::new(width, half));
    let [mut decoded, mut result] = [width, 1].map(|channels| Row::new(channels, cells));

    // Pair `j` of the input is read while pair `j - lag` is finished.
    for j in pairs.start..pairs.end + 2 * lag {
        let (top, done) = (corner[0] + 2 * j, j - pairs.start);
        for (row, read) in (top..).zip(&mut read) {
            read.load(&inputs.flow, row, corner[1]);
        }
        flow.at_mut(j).halve([&read[0], &read[1]]);
        for (row, read) in (top..).zip(&mut read) {
            read.load(&inputs.features, row, corner[1]);
        }
        for (number, (network, kept)) in networks.iter().zip(&mut kept).enumerate() {
            for (row, read) in (2 * j..).zip(&read) {
                network.stem.apply::<FMA, N>(read, kept.stem.at_mut(row));
                kept.stem.at_mut(row).silu(width);
            }
            kept.halved.at_mut(j).halve([kept.stem.at(2 * j), kept.stem.at(2 * j + 1)]);
            if done >= 2 {
                sums.steer(&[1], |row| kept.halved.at(row), j - 1, flow.at(j - 1));
                let encoded = kept.encoded.at_mut(j - 1);
                network.encoder.apply::<FMA, N>(&sums, encoded);
                encoded.silu(width);
                encoded.add(kept.halved.at(j - 1), Singles::all(1.0));
            }
            if done >= 2 * lag - 2 {
                let row = j - 1 - longest;
                sums.steer(rates, |row| kept.encoded.at(row), row, flow.at(row));
                network.aspp.apply::<FMA, N>(&sums, &mut mixed);
                mixed.silu(width);
                network.context.apply::<FMA, N>(&mixed, &mut context);
                kept.context.at_mut(row).double(&context);
            }
            if done < 2 * lag {
                continue;
            }
            let pair = j - lag;
            for (row, beside) in [(2 * pair, pair - 1), (2 * pair + 1, pair + 1)] {
                network.detail.apply::<FMA, N>(kept.stem.at(row), &mut decoded);
                decoded.add(kept.context.at(pair), Singles::all(0.75));
                decoded.add(kept.context.at(beside), Singles::all(0.25));
                decoded.silu(width);
                network.head.apply::<FMA, N>(&decoded, &mut result);
                let terms = result.values(0, 0).iter().zip(kept.stem.at(row).values(width, 0));
                let out = &mut out[number * height + row - reach];
                for (out, (head, linear)) in out.iter_mut().zip(terms.skip(*reach)) {
                    *out = head + linear;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_head_the_output_is_the_linear_term() {
        let weights = Weights {
            stem: &[1.0, 0.0, 2.0, 0.5],
            encoder: &[1.0; 5],
            aspp: &[1.0; 5],
            context: &[1.0; 2],
            detail: &[1.0; 2],
            head: &[0.0; 2],
        };
        let cells: Vec<_> = (0..14 * 14).map(|cell| cell as f32).collect();
        let grid = || cells.chunks(14).collect::<Vec<_>>();
        let inputs = Inputs { features: vec![grid()], flow: [grid(), grid()], cols: 14 };
        let mut out = [0.0; 4];
        steered(&[weights], &[1], &inputs, 6, &[1; 4], &mut out).unwrap();
        assert_eq!(out, [90, 91, 104, 105].map(|cell| 2.0 * cell as f32 + 0.5));
    }
}
