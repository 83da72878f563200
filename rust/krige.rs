//! Local kriging from the nearest points.
//!
//! Each target has a system of its own, solved in one lane of the vectors, so that nothing passes
//! between targets. With the neighbours' correlations factored as `L L'`, and `c`, `v` and `u`
//! the target's correlations, the values and a vector of ones, each multiplied by `L^-1`:
//!
//! ```text
//! simple:    estimate  = c.v                       variance / sill  = 1 - c.c
//! ordinary:  estimate += (1 - c.u) (u.v) / (u.u)   variance / sill += (1 - c.u)^2 / (u.u)
//! ```
//!
//! The three vectors are further rows of the matrix, so the factorisation alone yields them.

use rayon::prelude::*;

use crate::error::{Result, ensure, ensure_positive};
use crate::kdtree::{KdTree, Search, ensure_coordinates};
use crate::simd::{LANES, Lanes, keep_lanes, vectorised};

pub(crate) const MAX_K: usize = 1024;
/// The side of the blocks that the factorisation keeps in registers.
const BLOCK: usize = 4;
/// The least noise, as a share of the sill. It keeps coincident points apart.
pub(crate) const LEAST_NOISE: f64 = 1e-10;
/// Noise under which a point counts for nothing, though its arithmetic stays finite.
pub(crate) const MOST_NOISE: f64 = 1e30;

/// The covariance `sum of sill * exp(-distance / length)` over one or two structures.
#[derive(Clone, Copy)]
pub struct Covariance {
    /// The sum of the sills.
    pub(crate) sill: f64,
    /// Each structure's share of that, and the reciprocal of its length.
    pub(crate) first: (f64, f64),
    pub(crate) second: Option<(f64, f64)>,
}

impl Covariance {
    pub fn new(sills: &[f64], lengths: &[f64]) -> Result<Self> {
        ensure!(
            sills.len() == lengths.len() && (1..=2).contains(&sills.len()),
            "sill and length must be one or two numbers each, not {sills:?} and {lengths:?}"
        );
        ensure!(
            sills.iter().all(|&sill| sill >= 0.0) && sills.iter().sum::<f64>().is_finite(),
            "sill must be finite and zero or more, not {sills:?}"
        );
        for &length in lengths {
            ensure_positive("length", length)?;
        }
        let sill = sills.iter().sum();
        let mut structures = (sills.iter().zip(lengths))
            .filter(|&(&part, _)| part > 0.0)
            .map(|(part, length)| (part / sill, length.recip().min(f64::MAX)));
        // A field without variance is constant.
        Ok(Self { sill, first: structures.next().unwrap_or((1.0, 0.0)), second: structures.next() })
    }

    /// The covariance at these distances, over the sill.
    #[inline(always)]
    pub(crate) fn correlation<const FMA: bool>(&self, distances: Column<FMA>) -> Column<FMA> {
        let mut total = structure(distances, self.first.1);
        if let Some((share, rate)) = self.second {
            for (total, second) in total.iter_mut().zip(structure(distances, rate)) {
                *total = (*total * Lanes::all(self.first.0)).add_product(second, Lanes::all(share));
            }
        }
        total
    }
}

/// `exp(-distance * rate)`, with a floor that keeps products out of the slow subnormal range.
#[inline(always)]
fn structure<const FMA: bool>(mut distances: Column<FMA>, rate: f64) -> Column<FMA> {
    for distance in &mut distances {
        *distance = (*distance * Lanes::all(rate)).at_most(60.0);
    }
    Lanes::decay(distances)
}

/// The field's covariance, and how the neighbours are used.
#[derive(Clone, Copy)]
pub struct Model {
    pub covariance: Covariance,
    pub k: usize,
    /// Estimate the mean from the neighbours, rather than take it as zero.
    pub ordinary: bool,
    /// Fade neighbours out before they leave the neighbourhood.
    pub taper: bool,
}

impl Model {
    /// A neighbour's own variance over the sill: 1 and its noise.
    ///
    /// The taper follows its place `t` in squared distance, from 0 at the nearest point to 1 at
    /// the rim. Counting from the nearest point spares the inner neighbours even when all lie
    /// along one distant line. The noise starts to grow at `t = 1/4`, and halves the precision
    /// at `t = 3/4`.
    #[inline(always)]
    fn diagonal<const FMA: bool>(
        &self,
        neighbour: &Neighbour<FMA>,
        nearest: Lanes<FMA>,
        rim: Lanes<FMA>,
    ) -> Lanes<FMA> {
        let one = Lanes::all(1.0);
        let mut total =
            one + (neighbour.nugget / Lanes::all(self.covariance.sill)).at_least(LEAST_NOISE);
        if self.taper {
            let onset = nearest.add_product(Lanes::all(0.25), rim - nearest);
            let fade = ((neighbour.square - onset) / (rim - neighbour.square)).at_least(0.0);
            total = total * one.add_product(fade, fade * Lanes::all(0.25));
        }
        total.at_most(MOST_NOISE)
    }
}

/// Measurements at the points of a tree.
#[derive(Clone, Copy)]
pub struct Samples<'a> {
    pub tree: &'a KdTree,
    pub values: &'a [f64],
    /// The variance of the noise: one for all points, or one for each.
    pub nugget: &'a [f64],
}

/// Write the estimate of the noise-free field at each target, and its variance.
pub fn krige(
    samples: &Samples,
    model: Model,
    targets: &[[f64; 2]],
    estimate: &mut [f64],
    variance: &mut [f64],
) -> Result {
    const TASK: usize = 1024;
    let (Samples { tree, values, nugget }, k) = (*samples, model.k);
    let n = tree.len();
    ensure!(
        model.covariance.sill > 0.0 || !model.ordinary,
        "ordinary kriging needs a positive sill"
    );
    ensure!(k > 0 && k.min(n) <= MAX_K, "k must be from 1 to {MAX_K}, not {k}");
    ensure!(values.len() == n, "there are {} values for {n} points", values.len());
    ensure!([1, n].contains(&nugget.len()), "there are {} nuggets for {n} points", nugget.len());
    ensure!(values.iter().all(|value| value.is_finite()), "values must be finite");
    ensure!(nugget.iter().all(|&nugget| nugget >= 0.0), "nugget must be zero or more");
    ensure_coordinates("targets", targets)?;
    ensure!(
        [estimate.len(), variance.len()] == [targets.len(); 2],
        "the outputs must hold one element for each target"
    );
    if tree.is_empty() || model.covariance.sill == 0.0 {
        estimate.fill(0.0);
        variance.fill(model.covariance.sill);
        return Ok(());
    }
    let model = Model { k: k.min(n), taper: model.taper && n > k, ..model };
    (targets.par_chunks(TASK), estimate.par_chunks_mut(TASK), variance.par_chunks_mut(TASK))
        .into_par_iter()
        .for_each(|(targets, estimate, variance)| {
            krige_run(samples, model, targets, estimate, variance)
        });
    Ok(())
}

vectorised!(
    fn krige_run(
        samples: &Samples,
        model: Model,
        targets: &[[f64; 2]],
        estimate: &mut [f64],
        variance: &mut [f64],
    ) {
        let mut search = Search::new(samples.tree, model.k + usize::from(model.taper));
        let mut systems = Systems::<FMA>::new(model);
        let outputs = estimate.chunks_mut(LANES).zip(variance.chunks_mut(LANES));
        for (targets, (estimate, variance)) in targets.chunks(LANES).zip(outputs) {
            for (lane, &target) in targets.iter().enumerate() {
                let (squares, slots) = search.nearest(target);
                systems.load(lane, samples, squares, slots);
            }
            let (estimates, variances) = systems.solve();
            estimate.copy_from_slice(&estimates.0[..targets.len()]);
            variance.copy_from_slice(&variances.0[..targets.len()]);
        }
    }
);

#[derive(Clone, Copy, Default)]
struct Neighbour<const FMA: bool> {
    x: Lanes<FMA>,
    y: Lanes<FMA>,
    value: Lanes<FMA>,
    nugget: Lanes<FMA>,
    /// The squared distance to the target.
    square: Lanes<FMA>,
}

impl<const FMA: bool> Neighbour<FMA> {
    #[inline(always)]
    fn distance(&self, other: &Self) -> Lanes<FMA> {
        let (dx, dy) = (self.x - other.x, self.y - other.y);
        (dx * dx).add_product(dy, dy).sqrt()
    }
}

/// One column of a block of rows.
type Column<const FMA: bool> = [Lanes<FMA>; BLOCK];

/// The kriging systems of `LANES` targets.
struct Systems<const FMA: bool> {
    model: Model,
    /// Padded to whole blocks with points of infinite noise.
    neighbours: Vec<Neighbour<FMA>>,
    /// With a taper, the squared distance of the nearest point that is left out.
    rim: Lanes<FMA>,
    /// `L` by blocks of rows, each up to its diagonal, whose entries are held as reciprocals.
    /// The last block of rows is `c`, `v`, `u` and one unused.
    factor: Vec<Column<FMA>>,
}

impl<const FMA: bool> Systems<FMA> {
    fn new(model: Model) -> Self {
        let blocks = model.k.div_ceil(BLOCK);
        let padding = Neighbour { nugget: Lanes::all(f64::INFINITY), ..Neighbour::default() };
        Self {
            model,
            neighbours: vec![padding; blocks * BLOCK],
            rim: Lanes::default(),
            factor: vec![Column::default(); Self::start(blocks) + blocks * BLOCK],
        }
    }

    /// Where a block of rows starts in `factor`.
    #[inline(always)]
    fn start(block: usize) -> usize {
        BLOCK * block * (block + 1) / 2
    }

    #[inline(always)]
    fn load(&mut self, lane: usize, samples: &Samples, squares: &[f64], slots: &[u32]) {
        let Samples { tree, values, nugget } = *samples;
        let nearest = self.neighbours[..self.model.k].iter_mut();
        for ((neighbour, &square), &slot) in nearest.zip(squares).zip(slots) {
            let ([x, y], index) = tree.point(slot);
            neighbour.x.0[lane] = x;
            neighbour.y.0[lane] = y;
            neighbour.value.0[lane] = values[index];
            neighbour.nugget.0[lane] = nugget[index.min(nugget.len() - 1)];
            neighbour.square.0[lane] = square;
        }
        self.rim.0[lane] = squares[squares.len() - 1];
    }

    /// Write the matrix, with the three vectors under it, into `factor`.
    #[inline(always)]
    fn assemble(&mut self) {
        let covariance = self.model.covariance;
        let blocks = self.neighbours.len() / BLOCK;
        let (matrix, vectors) = self.factor.split_at_mut(Self::start(blocks));
        for (block, rows) in self.neighbours.as_chunks::<BLOCK>().0.iter().enumerate() {
            // The last column has only its diagonal, and lends its room to the target.
            let columns = &mut matrix[Self::start(block)..Self::start(block + 1)];
            let (to_target, to_others) = columns.split_last_mut().expect("a whole block");
            for (column, other) in to_others.iter_mut().zip(&self.neighbours) {
                keep_lanes();
                for i in 0..BLOCK {
                    column[i] = rows[i].distance(other);
                }
            }
            for i in 0..BLOCK {
                keep_lanes();
                to_target[i] = rows[i].square.sqrt();
            }
            for column in &mut *columns {
                keep_lanes();
                *column = covariance.correlation(*column);
            }
            for (i, neighbour) in rows.iter().enumerate() {
                keep_lanes();
                let (row, target) = (block * BLOCK + i, columns[columns.len() - 1][i]);
                vectors[row] = [target, neighbour.value, Lanes::all(1.0), Lanes::default()];
                columns[row][i] =
                    self.model.diagonal(neighbour, self.neighbours[0].square, self.rim);
            }
        }
    }

    /// Cholesky's factorisation in place, one block of rows after another.
    #[inline(always)]
    fn factorise(&mut self) {
        let blocks = self.neighbours.len() / BLOCK;
        for row in 0..=blocks {
            let (above, rows) = self.factor.split_at_mut(Self::start(row));
            for col in 0..row {
                let (known, pivots) = above[Self::start(col)..].split_at(col * BLOCK);
                let (left, block) = rows.split_at_mut(col * BLOCK);
                let mut new = reduced(block, left, known);
                for j in 0..BLOCK {
                    #[allow(clippy::needless_range_loop)]
                    for i in 0..BLOCK {
                        for m in 0..j {
                            new[j][i] = new[j][i].sub_product(new[m][i], pivots[m][j]);
                        }
                        new[j][i] = new[j][i] * pivots[j][j];
                    }
                }
                block[..BLOCK].copy_from_slice(&new);
            }
            if row < blocks {
                let (left, block) = rows.split_at_mut(row * BLOCK);
                let mut new = reduced(block, left, left);
                for j in 0..BLOCK {
                    let pivot = Lanes::all(1.0) / new[j][j].at_least(LEAST_NOISE / 2.0).sqrt();
                    block[j][j] = pivot;
                    for i in j + 1..BLOCK {
                        block[j][i] = new[j][i] * pivot;
                        #[allow(clippy::needless_range_loop)]
                        for m in j + 1..=i {
                            new[m][i] = new[m][i].sub_product(block[j][i], block[j][m]);
                        }
                    }
                }
            }
        }
    }

    /// The estimates and their variances.
    #[inline(always)]
    fn solve(&mut self) -> (Lanes<FMA>, Lanes<FMA>) {
        self.assemble();
        self.factorise();
        let [mut cv, mut cc, mut cu, mut uv, mut uu] = [Lanes::default(); 5];
        for &[c, v, u, _] in
            &self.factor[Self::start(self.neighbours.len() / BLOCK)..][..self.model.k]
        {
            (cv, cc) = (cv.add_product(c, v), cc.add_product(c, c));
            (cu, uv, uu) = (cu.add_product(c, u), uv.add_product(u, v), uu.add_product(u, u));
        }
        let (mut estimate, mut variance) = (cv, Lanes::all(1.0) - cc);
        if self.model.ordinary {
            let shortfall = Lanes::all(1.0) - cu;
            estimate = estimate.add_product(shortfall, uv / uu);
            variance = variance.add_product(shortfall, shortfall / uu);
        }
        (estimate, variance.at_least(0.0) * Lanes::all(self.model.covariance.sill))
    }
}

/// The first block of `columns`, less the product of the rows `a` and the transposed rows `b`.
#[inline(always)]
fn reduced<const FMA: bool>(
    columns: &[Column<FMA>],
    a: &[Column<FMA>],
    b: &[Column<FMA>],
) -> [Column<FMA>; BLOCK] {
    let mut block: [Column<FMA>; BLOCK] = *columns.first_chunk().expect("a whole block");
    for (a, b) in a.iter().zip(b) {
        for j in 0..BLOCK {
            #[allow(clippy::needless_range_loop)]
            for i in 0..BLOCK {
                block[j][i] = block[j][i].sub_product(a[i], b[j]);
            }
        }
    }
    block
}

#[cfg(test)]
mod tests {
    use super::*;

    const MODEL: Model = Model {
        covariance: Covariance { sill: 4.0, first: (1.0, 0.5), second: None },
        k: 32,
        ordinary: false,
        taper: false,
    };

    fn at(
        target: [f64; 2],
        points: &[[f64; 2]],
        values: &[f64],
        nugget: f64,
        model: Model,
    ) -> [f64; 2] {
        let samples = Samples { tree: &KdTree::new(points).unwrap(), values, nugget: &[nugget] };
        let (mut estimate, mut variance) = ([0.0], [0.0]);
        krige(&samples, model, &[target], &mut estimate, &mut variance).unwrap();
        [estimate[0], variance[0]]
    }

    fn assert_close(got: [f64; 2], expected: [f64; 2]) {
        assert!((0..2).all(|i| (got[i] - expected[i]).abs() < 1e-5), "{got:?} is not {expected:?}");
    }

    #[test]
    fn one_noisy_point_has_a_closed_form() {
        let rho = (-1f64).exp();
        let got = at([2.0, 0.0], &[[0.0, 0.0]], &[10.0], 1.0, MODEL);
        assert_close(got, [8.0 * rho, 4.0 - 3.2 * rho * rho]);
    }

    #[test]
    fn on_a_line_the_nearest_point_screens_the_rest() {
        let points: Vec<_> = (0..30).map(|i| [f64::from(i), 0.0]).collect();
        let values: Vec<_> = (0..30).map(|i| f64::from(i * i % 7 + 1)).collect();
        let rho = (-0.5f64).exp();
        assert_close(at([-1.0, 0.0], &points, &values, 0.0, MODEL), [rho, 4.0 * (1.0 - rho * rho)]);
    }

    #[test]
    fn nested_structures_add_up() {
        let model =
            Model { covariance: Covariance::new(&[1.0, 3.0], &[1.0, 2.0]).unwrap(), ..MODEL };
        let shared = (-2f64).exp() + 3.0 * (-1f64).exp();
        let got = at([2.0, 0.0], &[[0.0, 0.0]], &[4.0], 0.0, model);
        assert_close(got, [shared, 4.0 - shared * shared / 4.0]);
    }

    #[test]
    fn coincident_points_are_averaged() {
        assert_close(at([1.0, 1.0], &[[1.0, 1.0]; 3], &[1.0, 2.0, 6.0], 0.0, MODEL), [3.0, 0.0]);
    }

    #[test]
    fn no_points_give_the_prior() {
        assert_eq!(at([0.0, 0.0], &[], &[], 0.0, Model { ordinary: true, ..MODEL }), [0.0, 4.0]);
    }
}
