//! Spreading of picks over their nearest cells.
//!
//! Picks are binned by bands of rows, and each band takes its picks in their given order. A
//! cell's sums are thus those of a serial loop, whatever the threads or the extent of the grid.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_grids, ensure_positive};
use crate::simd::{LANES, Lanes, keep_lanes, vectorised};

/// Away from the edge, this many nearest cells lie in the 4 x 4 cells around a pick.
const SMALL_K: usize = 9;
const MAX_K: usize = 1 << 16;

/// Positions in cells, whose centres lie at whole numbers, and the value at each.
pub struct Picks<'a> {
    pub rows: &'a [f64],
    pub cols: &'a [f64],
    pub values: &'a [f64],
}

/// Write the weighted mean and total weight of the picks that count each cell among their `k`
/// nearest, ties going to the lowest index. Picks that are not finite are ignored.
pub fn splat(
    picks: &Picks,
    width: usize,
    k: usize,
    radius: f64,
    mean: &mut [f64],
    weight: &mut [f64],
) -> Result {
    let Picks { rows, cols, values } = *picks;
    ensure!(
        rows.len() == cols.len() && rows.len() == values.len(),
        "rows, cols and values must be equally long, not {}, {} and {}",
        rows.len(),
        cols.len(),
        values.len()
    );
    ensure!(k > 0 && k.min(mean.len()) <= MAX_K, "k must be from 1 to {MAX_K}, not {k}");
    ensure_positive("radius", radius)?;
    ensure_grids(width, &[mean.len(), weight.len()])?;
    if mean.is_empty() {
        return Ok(());
    }
    let stencil = Stencil { height: mean.len() / width, width, k: k.min(mean.len()), radius };
    let band_rows = stencil.k.max(16).max(stencil.height / 1024).next_power_of_two();
    let shift = band_rows.ilog2();

    let share = rows.len().div_ceil(rayon::current_num_threads()).max(1);
    let bins: Vec<Vec<Vec<[f64; 3]>>> =
        (rows.par_chunks(share), cols.par_chunks(share), values.par_chunks(share))
            .into_par_iter()
            .map(|(rows, cols, values)| {
                let mut bins = vec![Vec::new(); stencil.height.div_ceil(band_rows)];
                for ((&row, &col), &value) in rows.iter().zip(cols).zip(values) {
                    if value.is_finite()
                        && let Some((first, last)) = stencil.rows_reached(row, col)
                    {
                        for bin in &mut bins[first >> shift..=last >> shift] {
                            bin.push([row, col, value]);
                        }
                    }
                }
                bins
            })
            .collect();

    (mean.par_chunks_mut(band_rows * width).zip(weight.par_chunks_mut(band_rows * width)))
        .enumerate()
        .for_each(|(band, (mean, weight))| {
            let picks: Vec<_> = bins.iter().map(|bins| &bins[band][..]).collect();
            fill_band(&stencil, &picks, band * band_rows, mean, weight);
        });
    Ok(())
}

vectorised!(
    fn fill_band(
        stencil: &Stencil,
        picks: &[&[[f64; 3]]],
        top: usize,
        sum: &mut [f64],
        weight: &mut [f64],
    ) {
        sum.fill(0.0);
        weight.fill(0.0);
        let (width, height) = (stencil.width, sum.len() / stencil.width);
        let (mut cells, mut small) = (Vec::new(), [Lanes::<FMA>::default(); 16]);
        for batch in picks.iter().flat_map(|picks| picks.chunks(LANES)) {
            let mut at = [Lanes::default(); 2];
            for (lane, &[row, col, _]) in batch.iter().enumerate() {
                (at[0].0[lane], at[1].0[lane]) = (row, col);
            }
            stencil.small_weights(&at, &mut small);
            for (lane, &[row, col, value]) in (0..LANES).zip(batch) {
                if stencil.is_small(row, col) {
                    let (first, left) = (row as usize - 1, col as usize - 1);
                    for (row, shares) in (first..).zip(small.as_chunks::<4>().0) {
                        if (top..top + height).contains(&row) {
                            let at = (row - top) * width + left;
                            let (sum, weight) = (&mut sum[at..at + 4], &mut weight[at..at + 4]);
                            for i in 0..4 {
                                sum[i] += shares[i].0[lane] * value;
                                weight[i] += shares[i].0[lane];
                            }
                        }
                    }
                    continue;
                }
                stencil.nearest(row, col, &mut cells);
                for &(_, r, c) in cells.iter().filter(|cell| (top..top + height).contains(&cell.1))
                {
                    let mut offsets = Lanes::<FMA>::default();
                    (offsets.0[0], offsets.0[1]) = (r as f64 - row, c as f64 - col);
                    let [down, across, ..] = stencil.falloff(offsets).0;
                    sum[(r - top) * width + c] += down * across * value;
                    weight[(r - top) * width + c] += down * across;
                }
            }
        }
        for (sum, &weight) in sum.iter_mut().zip(&*weight) {
            *sum = if weight > 0.0 { *sum / weight } else { f64::NAN };
        }
    }
);

/// Which cells of a grid a pick goes to, and with what weight.
struct Stencil {
    height: usize,
    width: usize,
    k: usize,
    radius: f64,
}

impl Stencil {
    /// The exponent beyond which a weight is zero.
    const CUTOFF: f64 = 700.0;

    /// Whether the pick's cells are sure to be among the 4 x 4 around it.
    #[inline(always)]
    fn is_small(&self, row: f64, col: f64) -> bool {
        let inside = |at: f64, side: usize| at >= 1.0 && at < (side as i64 - 2) as f64;
        self.k <= SMALL_K && inside(row, self.height) && inside(col, self.width)
    }

    /// Bounds on the rows to which a pick gives weight, if there may be any.
    #[inline(always)]
    fn rows_reached(&self, row: f64, col: f64) -> Option<(usize, usize)> {
        if self.is_small(row, col) {
            return Some((row as usize - 1, row as usize + 2));
        }
        let reach = Self::CUTOFF.sqrt() * self.radius;
        let near = |at: f64, side: usize| at > -reach && at < side as f64 + reach;
        (near(row, self.height) && near(col, self.width)).then(|| around(row, self.k, self.height))
    }

    /// `exp(-(offset / radius)^2)`. A cell's weight is that of its row times that of its column.
    #[inline(always)]
    fn falloff<const FMA: bool>(&self, offsets: Lanes<FMA>) -> Lanes<FMA> {
        let scaled = offsets * Lanes::all(1.0 / self.radius).at_most(f64::MAX);
        let exponent = scaled * scaled;
        let [weights] = Lanes::decay([exponent]);
        weights.zip(exponent, |weight, x| if x < Self::CUTOFF { weight } else { 0.0 })
    }

    /// For a pick in each lane, the weights of the 4 x 4 cells around it: zero for all but the
    /// `k` nearest.
    #[inline(always)]
    fn small_weights<const FMA: bool>(&self, at: &[Lanes<FMA>; 2], weights: &mut [Lanes<FMA>; 16]) {
        let [mut squares, mut falloffs] = [[Lanes::default(); 8]; 2];
        for i in 0..8 {
            keep_lanes();
            let offsets = at[i / 4].map(f64::floor) + Lanes::all((i % 4) as f64 - 1.0) - at[i / 4];
            (squares[i], falloffs[i]) = (offsets * offsets, self.falloff(offsets));
        }
        let mut keys = [Lanes::default(); 16];
        for i in 0..16 {
            keep_lanes();
            keys[i] = squares[i / 4] + squares[4 + i % 4];
        }
        // Each pair of cells moves its loser one rank back. The earlier cell wins a tie.
        let (mut ranks, k) = ([Lanes::default(); 16], self.k as f64);
        for i in 0..16 {
            let mut rank = ranks[i] + Lanes::all((15 - i) as f64);
            for later in i + 1..16 {
                keep_lanes();
                let wins = keys[i].zip(keys[later], |a, b| if a <= b { 1.0 } else { 0.0 });
                (rank, ranks[later]) = (rank - wins, ranks[later] + wins);
            }
            let weight = falloffs[i / 4] * falloffs[4 + i % 4];
            weights[i] = weight.zip(rank, |weight, rank| if rank < k { weight } else { 0.0 });
        }
    }

    /// Find the `k` nearest cells of any pick, as `(bits of the squared distance, row, col)`, by
    /// widening a window until nothing outside it can be as near.
    fn nearest(&self, row: f64, col: f64, cells: &mut Vec<(u64, usize, usize)>) {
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
                let mut weights = [Lanes::<false>::default(); 16];
                stencil.small_weights(&[row, col].map(Lanes::all), &mut weights);
                let weights = weights.map(|lanes| lanes.0[3]);
                stencil.nearest(row, col, &mut cells);
                assert_eq!(weights.iter().filter(|&&weight| weight > 0.0).count(), k);
                assert!(cells.iter().all(|(_, r, c)| weights[(r - 3) * 4 + c - 3] > 0.0));
            }
        }
    }

    #[test]
    fn a_pick_off_the_edge_goes_to_the_edge() {
        let picks = Picks { rows: &[-2.0, f64::NAN], cols: &[0.5, 0.0], values: &[4.0, 1.0] };
        let (mut mean, mut weight) = ([1.0; 4], [1.0; 4]);
        splat(&picks, 2, 1, 1.0, &mut mean, &mut weight).unwrap();
        assert_eq!(mean[0], 4.0);
        assert!((weight[0] - (-4.25f64).exp()).abs() < 1e-14);
        assert!(mean[1..].iter().all(|mean| mean.is_nan()) && weight[1..] == [0.0; 3]);
    }
}
