//! The nearest cells of a pick, and their weights.

use std::array::from_fn;
use std::ops::Range;

use crate::simd::{LANES, Lanes, keep_lanes};

/// Away from the edge, this many nearest cells lie in the 4 x 4 cells around a pick.
const SMALL_K: usize = 9;

/// A cell's sum of weighted values, and its sum of weights.
pub type Sums = [f64; 2];

/// Which cells of a grid a pick goes to, and with what weight.
pub struct Stencil {
    pub height: usize,
    pub width: usize,
    pub k: usize,
    pub radius: f64,
}

impl Stencil {
    /// The exponent beyond which a weight is zero.
    const CUTOFF: f64 = 700.0;

    /// Whether the pick's cells are sure to be among the 4 x 4 around it.
    #[inline(always)]
    pub fn is_small(&self, row: f64, col: f64) -> bool {
        let inside = |at: f64, side: usize| at >= 1.0 && at < (side as i64 - 2) as f64;
        self.k <= SMALL_K && inside(row, self.height) && inside(col, self.width)
    }

    /// The first and last row, and column, to which a pick may give weight, if there are any.
    #[inline(always)]
    pub fn reach(&self, row: f64, col: f64) -> Option<[usize; 4]> {
        if self.is_small(row, col) {
            return Some([whole(row) - 1, whole(row) + 2, whole(col) - 1, whole(col) + 2]);
        }
        let reach = Self::CUTOFF.sqrt() * self.radius;
        let near = |at: f64, side: usize| at > -reach && at < side as f64 + reach;
        (near(row, self.height) && near(col, self.width)).then(|| {
            let (rows, cols) = (around(row, self.k, self.height), around(col, self.k, self.width));
            [rows.0, rows.1, cols.0, cols.1]
        })
    }

    /// Rows and columns of picks that are sure to reach none but the given cells.
    #[inline(always)]
    pub fn staying_in(&self, rows: Range<usize>, cols: Range<usize>) -> [Range<f64>; 2] {
        let spill = if self.k <= SMALL_K { 2.0 } else { f64::INFINITY };
        let inner = |cells: Range<usize>, side: usize| {
            cells.start as i64 as f64 + 1.0..cells.end.min(side) as i64 as f64 - spill
        };
        [inner(rows, self.height), inner(cols, self.width)]
    }

    /// `exp(-(offset / radius)^2)`. A cell's weight is that of its row times that of its column.
    #[inline(always)]
    fn falloff<const FMA: bool>(&self, offsets: Lanes<FMA>) -> Lanes<FMA> {
        let scaled = offsets * Lanes::all(1.0 / self.radius).at_most(f64::MAX);
        let exponent = scaled * scaled;
        let [weights] = Lanes::decay([exponent]);
        weights.zip(exponent, |weight, x| if x < Self::CUTOFF { weight } else { 0.0 })
    }

    /// For a pick in each lane, what it gives to the 4 x 4 cells around it.
    #[inline(always)]
    pub fn small_shares<const FMA: bool>(
        &self,
        rows: &Lanes<FMA>,
        cols: &Lanes<FMA>,
        values: &Lanes<FMA>,
    ) -> SmallShares<FMA> {
        let [mut squares, mut across] = [[Lanes::default(); 8]; 2];
        let mut down = [Lanes::default(); 4];
        for (i, step) in [-1.0, 0.0, 1.0, 2.0].into_iter().enumerate() {
            keep_lanes();
            let to_row = rows.map(f64::floor) + Lanes::all(step) - *rows;
            let to_col = cols.map(f64::floor) + Lanes::all(step) - *cols;
            (squares[i], squares[4 + i]) = (to_row * to_row, to_col * to_col);
            (down[i], across[2 * i + 1]) = (self.falloff(to_row), self.falloff(to_col));
            across[2 * i] = across[2 * i + 1] * *values;
        }
        let mut by_lane = [Lanes::default(); LANES];
        for (i, across) in across.iter().enumerate() {
            for (to, &share) in by_lane.iter_mut().zip(&across.0) {
                keep_lanes();
                to.0[i] = share;
            }
        }
        SmallShares { down, across: by_lane, chosen: nearest_bits(&squares, self.k.min(SMALL_K)) }
    }

    /// Add a value to the sums of one cell, with the same bits as `SmallShares::add` gives.
    #[inline(always)]
    pub fn add_one<const FMA: bool>(&self, offset: [f64; 2], value: f64, sums: &mut Sums) {
        let [down, across, ..] = self.falloff(Lanes::<FMA>(from_fn(|i| offset[i % 2]))).0;
        *sums = [sums[0] + down * (across * value), sums[1] + down * across];
    }

    /// Find the `k` nearest cells of any pick, as `(bits of the squared distance, row, col)`, by
    /// widening a window until nothing outside it can be as near.
    pub fn nearest(&self, row: f64, col: f64, cells: &mut Vec<(u64, usize, usize)>) {
        let key =
            |r: usize, c: usize| ((r as f64 - row).powi(2) + (c as f64 - col).powi(2)).to_bits();
        let (mid_row, mid_col) = (around(row, 0, self.height).0, around(col, 0, self.width).0);
        let mut half = (self.k.isqrt() / 2 + 1).min(self.k);
        loop {
            let (top, bottom) = around(row, half, self.height);
            let (left, right) = around(col, half, self.width);
            cells.clear();
            for r in top..=bottom {
                cells.extend((left..=right).map(|c| (key(r, c), r, c)));
            }
            if cells.len() >= self.k {
                let farthest = cells.select_nth_unstable(self.k - 1).1.0;
                let outside = [
                    (top > 0).then(|| key(top - 1, mid_col)),
                    (bottom + 1 < self.height).then(|| key(bottom + 1, mid_col)),
                    (left > 0).then(|| key(mid_row, left - 1)),
                    (right + 1 < self.width).then(|| key(mid_row, right + 1)),
                ];
                if half == self.k || outside.into_iter().flatten().all(|key| key > farthest) {
                    return cells.truncate(self.k);
                }
            }
            half = (half + half.div_ceil(2)).min(self.k);
        }
    }
}

/// For a pick in each lane, what it gives to the 4 x 4 cells around it.
pub struct SmallShares<const FMA: bool> {
    /// The factor of each row.
    down: [Lanes<FMA>; 4],
    /// For each pick, what the `Sums` of its four columns get before their row's factor.
    across: [Lanes<FMA>; LANES],
    /// A bit for each of the `k` nearest cells, in row-major order.
    chosen: [u64; LANES],
}

impl<const FMA: bool> SmallShares<FMA> {
    /// For four bits, ones on the sums of those of four cells whose bit is set.
    const SWITCHES: [Lanes<FMA>; 16] = {
        let (mut switches, mut i) = ([Lanes([0.0; LANES]); 16], 0);
        while i < 16 * LANES {
            let (bits, lane) = (i / LANES, i % LANES);
            switches[bits].0[lane] = (bits >> (lane / 2) & 1) as f64;
            i += 1;
        }
        switches
    };

    /// Add one lane's pick to the 4 x 4 cells that start at `sums`, a row of four at a time.
    #[inline(always)]
    pub fn add(&self, lane: usize, sums: &mut [Sums], stride: usize) {
        let across = self.across[lane];
        for row in 0..4 {
            let switches = Self::SWITCHES[(self.chosen[lane] >> (4 * row) & 15) as usize];
            let shares = Lanes::all(self.down[row].0[lane]) * across * switches;
            let cells = sums[row * stride..][..4].as_flattened_mut();
            let added = Lanes(from_fn(|i| cells[i])) + shares;
            cells.copy_from_slice(&added.0);
        }
    }
}

/// The row or column at or before a position on the grid. Signed conversions are the quicker ones.
#[inline(always)]
pub fn whole(at: f64) -> usize {
    at as i64 as usize
}

/// The lesser and the greater of each pair of lanes.
#[inline(always)]
fn in_order<const FMA: bool>(a: Lanes<FMA>, b: Lanes<FMA>) -> (Lanes<FMA>, Lanes<FMA>) {
    (a.zip(b, |a, b| if a < b { a } else { b }), a.zip(b, |a, b| if a > b { a } else { b }))
}

/// The squared distances of the ten nearest of 4 x 4 cells, least first, and three more.
///
/// Once the rows and the columns are each in order, the distances rise along both. Only 13 cells
/// can then be among the ten, and 19 comparisons sort them, where any 16 numbers would take 60.
#[inline(always)]
fn ten_least<const FMA: bool>(squares: &[Lanes<FMA>; 8]) -> [Lanes<FMA>; 13] {
    let [(r0, r1), (r2, r3), (c0, c1), (c2, c3)] = [
        in_order(squares[1], squares[2]),
        in_order(squares[0], squares[3]),
        in_order(squares[5], squares[6]),
        in_order(squares[4], squares[7]),
    ];
    #[rustfmt::skip]
    let mut sorted = [
        r0 + c0, r0 + c1, r1 + c0, r2 + c0, r1 + c1, r0 + c2, r0 + c3,
        r3 + c0, r2 + c1, r1 + c2, r1 + c3, r2 + c2, r3 + c1,
    ];
    macro_rules! order {
        ($($i:literal $j:literal),*) => {$(
            (sorted[$i], sorted[$j]) = in_order(sorted[$i], sorted[$j]);
        )*};
    }
    order!(6 9, 7 9, 9 11, 10 12, 3 5, 5 7, 6 8, 8 10, 4 6, 7 8);
    order!(4 5, 6 7, 5 6, 1 3, 9 10, 2 3, 3 4, 8 9, 1 2);
    sorted
}

/// In each lane, a bit for each of the `k` nearest of 4 x 4 cells. The earlier wins a tie.
///
/// `squares` are the squared offsets of the four rows, and then of the four columns.
#[inline(always)]
fn nearest_bits<const FMA: bool>(squares: &[Lanes<FMA>; 8], k: usize) -> [u64; LANES] {
    let sorted = ten_least(squares);
    let (last, next) = (sorted[k - 1], sorted[k]);
    let mut bits = Lanes::default();
    for &row in squares[..4].iter().rev() {
        keep_lanes();
        for &col in squares[4..].iter().rev() {
            bits = (row + col)
                .zip(last, |key, last| if key <= last { 1.0 } else { 0.0 })
                .add_product(bits, Lanes::all(2.0));
        }
    }
    // Adding 2^52 leaves a whole number in the low bits.
    let mut chosen = bits.0.map(|bits| (bits + (1u64 << 52) as f64).to_bits() & 0xffff);
    for lane in (0..LANES).filter(|&lane| last.0[lane] == next.0[lane]) {
        let key = |i: usize| squares[i / 4].0[lane] + squares[4 + i % 4].0[lane];
        for i in (0..16).rev().filter(|&i| key(i) == last.0[lane]) {
            if chosen[lane].count_ones() as usize > k {
                chosen[lane] &= !(1 << i);
            }
        }
    }
    chosen
}

/// The first and last of `0..side` that are within `half` of the one nearest to `at`.
fn around(at: f64, half: usize, side: usize) -> (usize, usize) {
    let middle = (at.round() as usize).min(side - 1);
    (middle.saturating_sub(half), (middle + half).min(side - 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_small_stencil_chooses_as_the_search_does() {
        let mut cells = Vec::new();
        for k in 1..=SMALL_K {
            let stencil = Stencil { height: 9, width: 9, k, radius: 2.5 };
            for i in 0..256 {
                let (row, col) = (4.0 + f64::from(i / 16) / 16.0, 4.0 + f64::from(i % 16) / 16.0);
                let [rows, cols, values] = [row, col, 1.0].map(Lanes::all);
                let small = stencil.small_shares::<false>(&rows, &cols, &values);
                let mut sums = [[0.0; 2]; 16];
                small.add(3, &mut sums, 4);
                let weights = sums.map(|[_, weight]| weight);
                stencil.nearest(row, col, &mut cells);
                assert_eq!(weights.iter().filter(|&&weight| weight > 0.0).count(), k);
                assert!(cells.iter().all(|(_, r, c)| weights[(r - 3) * 4 + c - 3] > 0.0));
            }
        }
    }
}
