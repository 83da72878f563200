//! Spreading of picks over their nearest cells.
//!
//! Picks are binned by tiles whose sums fit in the cache, and each tile takes its picks in their
//! given order. A cell's sums are thus those of a serial loop, whatever the threads or the extent
//! of the grid.

mod stencil;

use std::array::from_fn;
use std::ops::Range;

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_grids, ensure_positive};
use crate::simd::{LANES, Lanes, vectorised};
use stencil::{Stencil, Sums, whole};

const MAX_K: usize = 1 << 16;
/// The rows and columns of a tile, unless a pick's cells or the grid call for more.
const TILE: [usize; 2] = [64, 256];
/// Cells around a tile, which take what the 4 x 4 cells of its picks spill.
const MARGIN: usize = 3;

/// Runs of consecutive picks. Along flight lines they are long.
type Runs = Vec<Range<usize>>;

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
    let height = mean.len() / width;
    let stencil = Stencil { height, width, k: k.min(mean.len()), radius };
    let shape = [(TILE[0], height), (TILE[1], width)]
        .map(|(least, side)| least.max(stencil.k).max(side / 256).next_power_of_two());
    let across = width.div_ceil(shape[1]);

    let share = rows.len().div_ceil(rayon::current_num_threads()).max(1);
    let bins: Vec<_> = (0..rows.len().div_ceil(share))
        .into_par_iter()
        .map(|i| bin(&stencil, picks, i * share..rows.len().min((i + 1) * share), shape))
        .collect();

    (mean.par_chunks_mut(shape[0] * width).zip(weight.par_chunks_mut(shape[0] * width)))
        .enumerate()
        .for_each_init(Scratch::default, |scratch, (band, (mean, weight))| {
            let rows = band * shape[0]..band * shape[0] + mean.len() / width;
            for (column, left) in (0..width).step_by(shape[1]).enumerate() {
                let tile = Tile { rows: rows.clone(), cols: left..width.min(left + shape[1]) };
                let runs = bins.iter().flat_map(|bins| &bins[band * across + column]);
                let (picks, sums) = scratch.prepare(&tile, picks, runs);
                add_picks(&stencil, &picks, &tile, sums);
                write_means(&tile, sums, width, mean, weight);
            }
        });
    Ok(())
}

/// The cells of a tile, whose sums are kept with a margin.
struct Tile {
    rows: Range<usize>,
    cols: Range<usize>,
}

impl Tile {
    #[inline(always)]
    fn stride(&self) -> usize {
        self.cols.len() + 2 * MARGIN
    }

    /// Where the sums of a cell of the grid are kept.
    #[inline(always)]
    fn index(&self, row: usize, col: usize) -> usize {
        (row + MARGIN - self.rows.start) * self.stride() + col + MARGIN - self.cols.start
    }
}

/// Memory that a thread uses for one tile after another.
#[derive(Default)]
struct Scratch {
    columns: [Vec<f64>; 3],
    sums: Vec<f64>,
}

impl Scratch {
    /// Return the picks of the `runs` side by side, and the tile's sums at zero.
    fn prepare<'a>(
        &mut self,
        tile: &Tile,
        picks: &Picks,
        runs: impl Iterator<Item = &'a Range<usize>> + Clone,
    ) -> (Picks<'_>, &mut [Sums]) {
        for (column, all) in self.columns.iter_mut().zip([picks.rows, picks.cols, picks.values]) {
            column.clear();
            runs.clone().for_each(|run| column.extend(all[run.clone()].iter().copied()));
        }
        self.sums.resize(2 * (tile.rows.len() + 2 * MARGIN) * tile.stride(), 0.0);
        self.sums.fill(0.0);
        let [rows, cols, values] = &self.columns;
        (Picks { rows, cols, values }, self.sums.as_chunks_mut().0)
    }
}

vectorised!(
    /// For each tile of a `shape` in powers of two, those of `which` picks that reach it.
    fn bin(stencil: &Stencil, picks: &Picks, which: Range<usize>, shape: [usize; 2]) -> Vec<Runs> {
        let across = stencil.width.div_ceil(shape[1]);
        let mut bins = vec![Runs::new(); stencil.height.div_ceil(shape[0]) * across];
        let mut file = |run: Range<usize>, tiles: Option<[usize; 4]>| {
            let Some([top, bottom, left, right]) = tiles else { return };
            for band in top..=bottom {
                for bin in &mut bins[band * across + left..=band * across + right] {
                    bin.push(run.clone());
                }
            }
        };
        let [down, along] = shape.map(usize::ilog2);
        let (mut start, mut tiles, mut safe) = (which.start, None, [0.0..0.0, 0.0..0.0]);
        for i in which.clone() {
            let (row, col, counts) = (picks.rows[i], picks.cols[i], picks.values[i].is_finite());
            if counts && safe[0].contains(&row) && safe[1].contains(&col) {
                continue;
            }
            let reached =
                stencil.reach(row, col).filter(|_| counts).map(|[top, bottom, left, right]| {
                    [top >> down, bottom >> down, left >> along, right >> along]
                });
            if reached != tiles {
                file(start..i, tiles);
                (start, tiles) = (i, reached);
            }
            // Most picks lie well inside the tile of the one before, and need no closer look.
            safe = match tiles {
                Some([top, bottom, left, right]) if top == bottom && left == right => stencil
                    .staying_in(top << down..(top + 1) << down, left << along..(left + 1) << along),
                _ => [0.0..0.0, 0.0..0.0],
            };
        }
        file(start..which.end, tiles);
        bins
    }
);

vectorised!(
    fn add_picks(stencil: &Stencil, picks: &Picks, tile: &Tile, sums: &mut [Sums]) {
        let mut cells = Vec::new();
        for first in (0..picks.rows.len()).step_by(LANES) {
            let rows = lanes::<FMA>(&picks.rows[first..]);
            let (cols, values) = (lanes(&picks.cols[first..]), lanes(&picks.values[first..]));
            let small = stencil.small_shares(&rows, &cols, &values);
            for lane in 0..LANES.min(picks.rows.len() - first) {
                let (row, col, value) = (rows.0[lane], cols.0[lane], values.0[lane]);
                if stencil.is_small(row, col) {
                    let corner = tile.index(whole(row) - 1, whole(col) - 1);
                    small.add(lane, &mut sums[corner..], tile.stride());
                    continue;
                }
                stencil.nearest(row, col, &mut cells);
                for &(_, r, c) in &cells {
                    if tile.rows.contains(&r) && tile.cols.contains(&c) {
                        let offset = [r as f64 - row, c as f64 - col];
                        stencil.add_one::<FMA>(offset, value, &mut sums[tile.index(r, c)]);
                    }
                }
            }
        }
    }
);

/// The first values of a slice, and zeros past its end.
#[inline(always)]
fn lanes<const FMA: bool>(values: &[f64]) -> Lanes<FMA> {
    match values.first_chunk() {
        Some(&all) => Lanes(all),
        None => Lanes(from_fn(|lane| values.get(lane).copied().unwrap_or(0.0))),
    }
}

vectorised!(
    /// Write a tile into the rows of the grid that it lies in.
    fn write_means(tile: &Tile, sums: &[Sums], width: usize, mean: &mut [f64], weight: &mut [f64]) {
        let rows = mean.chunks_mut(width).zip(weight.chunks_mut(width));
        for (row, (mean, weight)) in tile.rows.clone().zip(rows) {
            let sums = &sums[tile.index(row, tile.cols.start)..][..tile.cols.len()];
            let cells = mean[tile.cols.clone()].iter_mut().zip(&mut weight[tile.cols.clone()]);
            for (&[total, of_weights], (mean, weight)) in sums.iter().zip(cells) {
                // Masked, for a branch would keep the loop from being vectorised.
                let hole = if of_weights > 0.0 { 0 } else { f64::NAN.to_bits() };
                *mean = f64::from_bits(total.to_bits() | hole) / of_weights;
                *weight = of_weights;
            }
        }
    }
);

#[cfg(test)]
mod tests {
    use super::*;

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
