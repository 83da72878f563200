//! The operations of `learning`, each with its adjoint, on tiles that hold one vector a cell.

use crate::simd::{SINGLES, Singles, keep_lanes};

pub type Cells<const FMA: bool> = Vec<Singles<FMA>>;
/// For each input channel, its weights in all the outputs.
pub type Matrix<const FMA: bool> = [Singles<FMA>; SINGLES];

/// Add each cell of `inputs`, times the matrix, to that of `sums`.
#[inline(always)]
pub fn add_product<const FMA: bool, const WIDE: bool>(
    sums: &mut [Singles<FMA>],
    inputs: &[Singles<FMA>],
    matrix: &Matrix<FMA>,
) {
    let done = if WIDE {
        add_product_by::<FMA, 8>(sums, inputs, matrix)
    } else {
        add_product_by::<FMA, 4>(sums, inputs, matrix)
    };
    add_product_by::<FMA, 1>(&mut sums[done..], &inputs[done..], matrix);
}

/// Take the cells `N` at a time, as many as stay in the registers. Return how many were taken.
#[inline(always)]
fn add_product_by<const FMA: bool, const N: usize>(
    sums: &mut [Singles<FMA>],
    inputs: &[Singles<FMA>],
    matrix: &Matrix<FMA>,
) -> usize {
    for (sums, inputs) in sums.as_chunks_mut::<N>().0.iter_mut().zip(inputs.as_chunks::<N>().0) {
        let mut totals = *sums;
        for (channel, &weights) in matrix.iter().enumerate() {
            keep_lanes();
            for i in 0..N {
                totals[i] = totals[i].add_product(Singles::all(inputs[i].0[channel]), weights);
            }
        }
        *sums = totals;
    }
    sums.len() / N * N
}

/// Add the outer product of each cell's `inputs` and `slopes` to the matrix.
#[inline(always)]
pub fn add_outer<const FMA: bool, const WIDE: bool>(
    matrix: &mut Matrix<FMA>,
    inputs: &[Singles<FMA>],
    slopes: &[Singles<FMA>],
) {
    if WIDE {
        add_outer_by::<FMA, 16>(matrix, inputs, slopes);
    } else {
        add_outer_by::<FMA, 4>(matrix, inputs, slopes);
    }
}

#[inline(always)]
fn add_outer_by<const FMA: bool, const N: usize>(
    matrix: &mut Matrix<FMA>,
    inputs: &[Singles<FMA>],
    slopes: &[Singles<FMA>],
) {
    for (group, rows) in matrix.as_chunks_mut::<N>().0.iter_mut().enumerate() {
        let mut totals = *rows;
        for (input, &slope) in inputs.iter().zip(slopes) {
            keep_lanes();
            let channels = &input.0.as_chunks::<N>().0[group];
            for i in 0..N {
                totals[i] = totals[i].add_product(Singles::all(channels[i]), slope);
            }
        }
        *rows = totals;
    }
}

/// Return silu(x) = x s, and its derivative s + x s (1 - s), with s the logistic function of x.
#[inline(always)]
pub fn activate<const FMA: bool>(mut cells: Cells<FMA>) -> (Cells<FMA>, Cells<FMA>) {
    let (mut derivatives, one) = (Vec::with_capacity(cells.len()), Singles::all(1.0));
    for group in cells.chunks_mut(4) {
        let padded: [_; 4] = std::array::from_fn(|i| group[i.min(group.len() - 1)]);
        for (x, decay) in group.iter_mut().zip(Singles::decay(padded)) {
            keep_lanes();
            let logistic = one / (one + decay);
            *x = *x * logistic;
            derivatives.push(logistic.add_product(*x, one - logistic));
        }
    }
    (cells, derivatives)
}

#[inline(always)]
pub fn plus<const FMA: bool>(mut cells: Cells<FMA>, others: &[Singles<FMA>]) -> Cells<FMA> {
    for (cell, &other) in cells.iter_mut().zip(others) {
        keep_lanes();
        *cell = *cell + other;
    }
    cells
}

#[inline(always)]
pub fn total<const FMA: bool>(cells: &[Singles<FMA>]) -> Singles<FMA> {
    let mut sum = Singles::default();
    for &cell in cells {
        keep_lanes();
        sum = sum + cell;
    }
    sum
}

/// The coarse grid of a tile, whose cells are twice as wide, and half the direction of flow on it.
pub struct Frame {
    rows: usize,
    cols: usize,
    flow: Vec<[f32; 2]>,
}

impl Frame {
    /// `flow` holds the east and then the north part, on a tile of this `shape`.
    pub fn new(flow: &[f32], shape: [usize; 2]) -> Self {
        let mut frame = Self { rows: shape[0] / 2, cols: shape[1] / 2, flow: Vec::new() };
        let parts: [&[f32]; 2] = flow.split_at(flow.len() / 2).into();
        let half =
            |fine: [usize; 4]| parts.map(|part| fine.map(|i| part[i]).iter().sum::<f32>() / 8.0);
        frame.flow = frame.places().map(|place| half(frame.quarters(place))).collect();
        frame
    }

    #[inline(always)]
    fn places(&self) -> impl Iterator<Item = [usize; 2]> {
        (0..self.rows).flat_map(|row| (0..self.cols).map(move |col| [row, col]))
    }

    /// The fine cells of a coarse one: north-west, north-east, south-west and south-east.
    #[inline(always)]
    fn quarters(&self, [row, col]: [usize; 2]) -> [usize; 4] {
        let (first, pitch) = (4 * row * self.cols + 2 * col, 2 * self.cols);
        [first, first + 1, first + pitch, first + pitch + 1]
    }

    /// The number of the coarse cell so many rows and columns away, if the tile has it.
    #[inline(always)]
    fn beside(&self, [row, col]: [usize; 2], [down, across]: [isize; 2]) -> Option<usize> {
        let (row, col) = (row.wrapping_add_signed(down), col.wrapping_add_signed(across));
        (row < self.rows && col < self.cols).then(|| row * self.cols + col)
    }

    #[inline(always)]
    pub fn halve<const FMA: bool>(&self, fine: &[Singles<FMA>]) -> Cells<FMA> {
        let mut coarse = Vec::with_capacity(self.flow.len());
        for place in self.places() {
            keep_lanes();
            let [a, b, c, d] = self.quarters(place);
            coarse.push(((fine[a] + fine[c]) + (fine[b] + fine[d])) * Singles::all(0.25));
        }
        coarse
    }

    #[inline(always)]
    pub fn add_unhalved<const FMA: bool>(
        &self,
        mut fine: Cells<FMA>,
        coarse: &[Singles<FMA>],
    ) -> Cells<FMA> {
        for (place, &slope) in self.places().zip(coarse) {
            for cell in self.quarters(place) {
                keep_lanes();
                fine[cell] = fine[cell].add_product(slope, Singles::all(0.25));
            }
        }
        fine
    }

    /// Add the bilinear interpolation of the coarse cells.
    #[inline(always)]
    pub fn add_doubled<const FMA: bool>(
        &self,
        mut fine: Cells<FMA>,
        coarse: &[Singles<FMA>],
    ) -> Cells<FMA> {
        for place in self.places() {
            for (cell, corner) in self.quarters(place).into_iter().zip(CORNERS) {
                let mut sum = fine[cell];
                for (offset, weight) in bilinear(corner) {
                    keep_lanes();
                    if let Some(from) = self.beside(place, offset) {
                        sum = sum.add_product(coarse[from], Singles::all(weight));
                    }
                }
                fine[cell] = sum;
            }
        }
        fine
    }

    #[inline(always)]
    pub fn undouble<const FMA: bool>(&self, fine: &[Singles<FMA>]) -> Cells<FMA> {
        let mut coarse = vec![Singles::default(); self.flow.len()];
        for place in self.places() {
            for (cell, corner) in self.quarters(place).into_iter().zip(CORNERS) {
                for (offset, weight) in bilinear(corner) {
                    keep_lanes();
                    if let Some(to) = self.beside(place, offset) {
                        coarse[to] = coarse[to].add_product(fine[cell], Singles::all(weight));
                    }
                }
            }
        }
        coarse
    }

    /// Return the cells and then, at each rate, the three sums of `SteeredConv`.
    #[inline(always)]
    pub fn steer<const FMA: bool>(&self, cells: Cells<FMA>, rates: &[usize]) -> Vec<Cells<FMA>> {
        let mut parts = vec![cells];
        for &rate in rates {
            let mut found = [(); 3].map(|()| Vec::with_capacity(self.flow.len()));
            for (place, &flow) in self.places().zip(&self.flow) {
                let mut sums = [Singles::default(); 3];
                for (offset, weights) in steering(flow, rate) {
                    keep_lanes();
                    if let Some(from) = self.beside(place, offset) {
                        for i in 0..3 {
                            sums[i] = sums[i].add_product(parts[0][from], Singles::all(weights[i]));
                        }
                    }
                }
                found.iter_mut().zip(sums).for_each(|(part, sum)| part.push(sum));
            }
            parts.extend(found);
        }
        parts
    }

    #[inline(always)]
    pub fn unsteer<const FMA: bool>(
        &self,
        mut parts: Vec<Cells<FMA>>,
        rates: &[usize],
    ) -> Cells<FMA> {
        let mut cells = parts.remove(0);
        for (&rate, parts) in rates.iter().zip(parts.as_chunks::<3>().0) {
            for (cell, (place, &flow)) in self.places().zip(&self.flow).enumerate() {
                let slopes = [parts[0][cell], parts[1][cell], parts[2][cell]];
                for (offset, weights) in steering(flow, rate) {
                    keep_lanes();
                    if let Some(to) = self.beside(place, offset) {
                        let mut sum = cells[to];
                        for i in 0..3 {
                            sum = sum.add_product(slopes[i], Singles::all(weights[i]));
                        }
                        cells[to] = sum;
                    }
                }
            }
        }
        cells
    }
}

/// Where each of the `quarters` lies, in rows and columns from the middle of its coarse cell.
const CORNERS: [[isize; 2]; 4] = [[-1, -1], [-1, 1], [1, -1], [1, 1]];

/// The coarse cells that a fine one is interpolated from, and their weights.
#[inline(always)]
fn bilinear([down, across]: [isize; 2]) -> [([isize; 2], f32); 4] {
    [([0, 0], 0.5625), ([0, across], 0.1875), ([down, 0], 0.1875), ([down, across], 0.0625)]
}

/// Each neighbour, and its weight in the slope along, the mean along and the mean across the flow.
#[inline(always)]
fn steering([ux, uy]: [f32; 2], rate: usize) -> [([isize; 2], [f32; 3]); 8] {
    let (xx, yy, xy, r) = (2.0 * ux * ux, 2.0 * uy * uy, ux * uy, rate as isize);
    [
        ([0, r], [ux, xx, 0.5 - xx]),
        ([0, -r], [-ux, xx, 0.5 - xx]),
        ([-r, 0], [uy, yy, 0.5 - yy]),
        ([r, 0], [-uy, yy, 0.5 - yy]),
        ([-r, r], [0.0, xy, -xy]),
        ([r, -r], [0.0, xy, -xy]),
        ([-r, -r], [0.0, -xy, xy]),
        ([r, r], [0.0, -xy, xy]),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrow_registers_give_what_wide_ones_do() {
        let wave =
            |cell: usize| Singles::<false>(std::array::from_fn(|i| ((17 * cell + i) as f32).sin()));
        let (cells, matrix): (Cells<false>, _) =
            ((0..23).map(wave).collect(), std::array::from_fn(wave));
        let ([mut narrow, mut wide], mut outer) = ([cells.clone(), cells.clone()], [matrix; 2]);
        add_product::<false, false>(&mut narrow, &cells, &matrix);
        add_product::<false, true>(&mut wide, &cells, &matrix);
        add_outer::<false, false>(&mut outer[0], &cells, &narrow);
        add_outer::<false, true>(&mut outer[1], &cells, &wide);
        assert!(Singles::flatten(&narrow) == Singles::flatten(&wide) && wide[22].0 != cells[22].0);
        assert_eq!(Singles::flatten(&outer[0]), Singles::flatten(&outer[1]));
    }
}
