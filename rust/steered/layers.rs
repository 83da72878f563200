//! The layers of the steered network, each on one row of cells.

use crate::error::{Result, ensure};
use crate::simd::{SINGLES, Singles, keep_lanes};

/// Outputs whose sums stay in registers together.
const UNITS: usize = 4;

/// One row of each channel, end to end, with a spare vector before and after.
///
/// So a row can be read a few cells to either side. What comes in from the next channel reaches
/// only cells that are not written in the end.
#[derive(Clone)]
pub struct Row<const FMA: bool> {
    vectors: Vec<Singles<FMA>>,
    /// Vectors in a channel.
    length: usize,
}

impl<const FMA: bool> Row<FMA> {
    pub fn new(channels: usize, cells: usize) -> Self {
        let length = cells / SINGLES;
        Self { vectors: vec![Singles::default(); channels * length + 2], length }
    }

    #[inline(always)]
    fn channels(&self) -> usize {
        (self.vectors.len() - 2) / self.length
    }

    /// A channel, from `shift` cells further on.
    #[inline(always)]
    pub fn values(&self, channel: usize, shift: isize) -> &[f32] {
        let start = ((1 + channel * self.length) * SINGLES).wrapping_add_signed(shift);
        &Singles::flatten(&self.vectors)[start..][..self.length * SINGLES]
    }

    #[inline(always)]
    fn values_mut(&mut self, channel: usize) -> &mut [f32] {
        Singles::flatten_mut(&mut self.vectors[1 + channel * self.length..][..self.length])
    }

    #[inline(always)]
    fn vector(&self, channel: usize, index: usize, shift: isize) -> Singles<FMA> {
        Singles(self.values(channel, shift).as_chunks().0[index])
    }

    /// Copy a row of each grid, from the column `left` on.
    #[inline(always)]
    pub fn load(&mut self, grids: &[Vec<&[f32]>], row: usize, left: usize) {
        for (channel, grid) in grids.iter().enumerate() {
            let (from, to) = (&grid[row][left..], self.values_mut(channel));
            let count = from.len().min(to.len());
            to[..count].copy_from_slice(&from[..count]);
        }
    }

    #[inline(always)]
    pub fn add(&mut self, other: &Self, weight: Singles<FMA>) {
        for (sum, &term) in self.vectors.iter_mut().zip(&other.vectors) {
            keep_lanes();
            *sum = sum.add_product(term, weight);
        }
    }

    /// Activate the first so many channels.
    #[inline(always)]
    pub fn silu(&mut self, channels: usize) {
        let (fours, rest) = self.vectors[1..=channels * self.length].as_chunks_mut::<4>();
        for four in fours {
            *four = Singles::silu(*four);
        }
        for one in rest {
            [*one] = Singles::silu([*one]);
        }
    }

    /// Take the means of 2 x 2 cells.
    #[inline(always)]
    pub fn halve(&mut self, [upper, lower]: [&Self; 2]) {
        for channel in 0..self.channels() {
            let [upper, lower] = [upper, lower].map(|row| row.values(channel, 0).as_chunks().0);
            for (mean, ([a, b], [c, d])) in
                self.values_mut(channel).iter_mut().zip(upper.iter().zip(lower))
            {
                *mean = ((a + c) + (b + d)) * 0.25;
            }
        }
    }

    /// Interpolate linearly to cells half as wide.
    #[inline(always)]
    pub fn double(&mut self, coarse: &Self) {
        for channel in 0..self.channels() {
            let [west, here, east] = [-1, 0, 1].map(|shift| coarse.values(channel, shift));
            let pairs = self.values_mut(channel).as_chunks_mut().0.iter_mut();
            for (pair, (here, (west, east))) in pairs.zip(here.iter().zip(west.iter().zip(east))) {
                *pair = [0.75 * here + 0.25 * west, 0.75 * here + 0.25 * east];
            }
        }
    }

    /// Take one of the `rows` of a layer and, at each rate, the three sums of `SteeredConv`.
    #[inline(always)]
    pub fn steer<'a>(
        &mut self,
        rates: &[usize],
        rows: impl Fn(usize) -> &'a Self,
        row: usize,
        flow: &Self,
    ) {
        let (here, half) = (rows(row), Singles::all(0.5));
        let part = here.channels() * self.length;
        self.vectors[..=part].copy_from_slice(&here.vectors[..=part]);
        for (number, &rate) in rates.iter().enumerate() {
            let (above, below, shift) = (rows(row - rate), rows(row + rate), rate as isize);
            for index in 0..self.length {
                let (ux, uy) = (flow.vector(0, index, 0) * half, flow.vector(1, index, 0) * half);
                let (xx, yy, xy) = (ux * (ux + ux), uy * (uy + uy), ux * uy);
                for channel in 0..here.channels() {
                    keep_lanes();
                    let at = |row: &Self, shift| row.vector(channel, index, shift);
                    let (east, west) = (at(here, shift), at(here, -shift));
                    let (north, south) = (at(above, 0), at(below, 0));
                    let twist = (at(above, shift) - at(above, -shift))
                        - (at(below, shift) - at(below, -shift));
                    let (sideways, upright) = (east + west, north + south);
                    let along = (sideways * xx).add_product(upright, yy).add_product(twist, xy);
                    let first = 1 + (1 + 3 * number) * part + channel * self.length + index;
                    self.vectors[first] = ((east - west) * ux).add_product(north - south, uy);
                    self.vectors[first + part] = along;
                    self.vectors[first + 2 * part] = (sideways + upright) * half - along;
                }
            }
        }
    }
}

/// A 1 x 1 convolution.
pub struct Dense {
    pub inputs: usize,
    /// The weights of each input and then the biases: for whole groups of outputs, and the `rest`.
    groups: Vec<Vec<[f32; UNITS]>>,
    rest: Vec<Vec<[f32; 1]>>,
}

impl Dense {
    pub fn new(weights: &[f32], outputs: usize, inputs: usize) -> Result<Self> {
        ensure!(
            inputs > 0 && weights.len() == outputs * (inputs + 1),
            "the weights do not fit a layer of {inputs} inputs and {outputs} outputs"
        );
        let rows: Vec<_> = weights.chunks(inputs + 1).collect();
        let (groups, rest) = rows.as_chunks::<UNITS>();
        let by_input =
            |group: &[&[f32]; UNITS]| (0..=inputs).map(|i| group.map(|row| row[i])).collect();
        Ok(Self {
            inputs,
            groups: groups.iter().map(by_input).collect(),
            rest: rest.iter().map(|row| row.as_chunks().0.to_vec()).collect(),
        })
    }

    #[inline(always)]
    pub fn apply<const FMA: bool, const N: usize>(&self, input: &Row<FMA>, out: &mut Row<FMA>) {
        for index in (0..input.length).step_by(N) {
            for (number, weights) in self.groups.iter().enumerate() {
                sums::<FMA, N, UNITS>(weights, input, index, number * UNITS, out);
            }
            for (number, weights) in (self.groups.len() * UNITS..).zip(&self.rest) {
                sums::<FMA, N, 1>(weights, input, index, number, out);
            }
        }
    }
}

/// Write `U` outputs from the `first` on, for `N` vectors of cells from the `index` on.
#[inline(always)]
fn sums<const FMA: bool, const N: usize, const U: usize>(
    weights: &[[f32; U]],
    input: &Row<FMA>,
    index: usize,
    first: usize,
    out: &mut Row<FMA>,
) {
    let (biases, weights) = weights.split_last().expect("a bias");
    let mut sums = [[Singles::<FMA>::default(); N]; U];
    for (sums, &bias) in sums.iter_mut().zip(biases) {
        *sums = [Singles::all(bias); N];
    }
    for (channel, weights) in weights.iter().enumerate() {
        keep_lanes();
        let cells = &input.vectors[1 + channel * input.length + index..][..N];
        for unit in 0..U {
            #[allow(clippy::needless_range_loop)]
            for i in 0..N {
                sums[unit][i] = sums[unit][i].add_product(cells[i], Singles::all(weights[unit]));
            }
        }
    }
    for (channel, sums) in (first..).zip(sums) {
        out.vectors[1 + channel * out.length + index..][..N].copy_from_slice(&sums);
    }
}
