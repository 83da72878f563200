//! Simple-kriging weights for neighbours that the caller has chosen, in each target's own metric.
//!
//! Each target's system is solved in one lane of the vectors, so nothing passes between targets.

use rayon::prelude::*;

use crate::cholesky::{BLOCK, factor, start, substitute_back, substitute_forward, triangle};
use crate::error::{Result, ensure};
use crate::kdtree::ensure_coordinates;
use crate::krige::{Covariance, LEAST_NOISE, MAX_K, MOST_NOISE};
use crate::simd::{LANES, Lanes, keep_lanes, vectorised};

/// Targets in one task.
pub(crate) const TASK: usize = 256;

/// The kriging systems of some targets, each with `k` neighbours.
#[derive(Clone, Copy)]
pub struct Systems<'a> {
    pub points: &'a [[f64; 2]],
    pub targets: &'a [[f64; 2]],
    /// For each target, the row-major matrix that takes an offset to the space of the covariance.
    pub frames: &'a [[f64; 4]],
    /// For each target, `k` indices of points. A negative one stands for none.
    pub neighbours: &'a [i64],
    /// For each neighbour, the variance of its noise.
    pub noise: &'a [f64],
    pub k: usize,
}

impl<'a> Systems<'a> {
    pub(crate) fn part(self, start: usize, count: usize) -> Systems<'a> {
        Systems {
            targets: &self.targets[start..][..count],
            frames: &self.frames[start..][..count],
            neighbours: &self.neighbours[start * self.k..][..count * self.k],
            noise: &self.noise[start * self.k..][..count * self.k],
            ..self
        }
    }

    pub(crate) fn check(self, covariance: Covariance) -> Result {
        let Systems { points, targets, frames, neighbours, noise, k } = self;
        let m = targets.len();
        ensure!((1..=MAX_K).contains(&k), "a target needs from 1 to {MAX_K} neighbours, not {k}");
        ensure!(covariance.sill > 0.0, "the sill must be positive");
        ensure!(frames.len() == m, "each target needs a frame");
        ensure!(
            [neighbours.len(), noise.len()] == [m * k; 2],
            "each of {m} targets needs {k} neighbours, each with its noise"
        );
        ensure_coordinates("targets", targets)?;
        ensure!(frames.as_flattened().iter().all(|x| x.is_finite()), "frames must be finite");
        ensure!(noise.iter().all(|&noise| noise >= 0.0), "noise must be zero or more");
        let usable = |&index: &i64| {
            index < 0 || points.get(index as usize).is_some_and(|[x, y]| (x + y).is_finite())
        };
        ensure!(neighbours.iter().all(usable), "each neighbour must be a finite point");
        Ok(())
    }
}

/// Write each neighbour's weight, and the variance of the noise-free field at each target.
pub fn weights(
    systems: Systems,
    covariance: Covariance,
    weights: &mut [f64],
    variance: &mut [f64],
) -> Result {
    let (m, k) = (systems.targets.len(), systems.k);
    systems.check(covariance)?;
    ensure!(variance.len() == m && weights.len() == m * k, "the outputs do not fit {m} targets");
    (weights.par_chunks_mut(TASK * k).zip(variance.par_chunks_mut(TASK))).enumerate().for_each(
        |(task, (weights, variance))| {
            solve_run(systems.part(task * TASK, variance.len()), covariance, weights, variance)
        },
    );
    Ok(())
}

vectorised!(
    fn solve_run(
        systems: Systems,
        covariance: Covariance,
        weights: &mut [f64],
        variance: &mut [f64],
    ) {
        let k = systems.k;
        let mut solver = Solver::<FMA>::new(k);
        let outputs = weights.chunks_mut(LANES * k).zip(variance.chunks_mut(LANES));
        for (group, (weights, variance)) in outputs.enumerate() {
            solver.load(systems.part(group * LANES, variance.len()), covariance.sill);
            solver.assemble(covariance);
            let unexplained = solver.solve();
            for (lane, variance) in variance.iter_mut().enumerate() {
                *variance = covariance.sill * unexplained.0[lane];
                for (weight, solved) in weights[lane * k..].iter_mut().zip(solver.solution()) {
                    *weight = solved.0[lane];
                }
            }
        }
    }
);

/// The target is point `k`, at the origin, so the last row of the matrix is the right-hand side.
pub(crate) struct Solver<const FMA: bool> {
    k: usize,
    /// Offsets from the target. These and the matrix have room to spare for whole blocks.
    pub x: Vec<Lanes<FMA>>,
    pub y: Vec<Lanes<FMA>>,
    /// Each point's own variance over the sill.
    diagonal: Vec<Lanes<FMA>>,
    /// The lower triangle by rows, then Cholesky's factor, whose diagonal holds reciprocals.
    matrix: Vec<Lanes<FMA>>,
}

impl<const FMA: bool> Solver<FMA> {
    pub(crate) fn new(k: usize) -> Self {
        let column = vec![Lanes::default(); k + BLOCK];
        Self {
            k,
            x: column.clone(),
            y: column,
            diagonal: vec![Lanes::all(1.0); k + 1],
            matrix: triangle(k + 1),
        }
    }

    #[inline(always)]
    pub(crate) fn load(&mut self, systems: Systems, sill: f64) {
        for (lane, (target, frame)) in systems.targets.iter().zip(systems.frames).enumerate() {
            for i in 0..self.k {
                let (index, noise) =
                    (systems.neighbours[lane * self.k + i], systems.noise[lane * self.k + i]);
                let (point, noise) = match usize::try_from(index) {
                    Ok(index) => (systems.points[index], noise / sill),
                    Err(_) => (*target, MOST_NOISE),
                };
                let offset = [point[0] - target[0], point[1] - target[1]];
                self.x[i].0[lane] = frame[0] * offset[0] + frame[1] * offset[1];
                self.y[i].0[lane] = frame[2] * offset[0] + frame[3] * offset[1];
                self.diagonal[i].0[lane] = 1.0 + noise.clamp(LEAST_NOISE, MOST_NOISE);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn assemble(&mut self, covariance: Covariance) {
        for i in 0..=self.k {
            let (x, y) = (self.x[i], self.y[i]);
            let others = self.x.as_chunks::<BLOCK>().0.iter().zip(self.y.as_chunks::<BLOCK>().0);
            // A row's last block spills into the next row, which is written afterwards.
            let row = self.matrix[start(i)..].as_chunks_mut::<BLOCK>().0;
            for (entries, (xs, ys)) in row.iter_mut().zip(others).take(i.div_ceil(BLOCK)) {
                keep_lanes();
                let mut distances = [Lanes::default(); BLOCK];
                for j in 0..BLOCK {
                    let (dx, dy) = (x - xs[j], y - ys[j]);
                    distances[j] = (dx * dx).add_product(dy, dy).sqrt();
                }
                *entries = covariance.correlation(distances);
            }
            self.matrix[start(i) + i] = self.diagonal[i];
        }
        self.matrix[start(self.k + 1)..].fill(Lanes::default());
    }

    /// Leave the weights in the last row, and return the share of the sill that they leave.
    #[inline(always)]
    pub(crate) fn solve(&mut self) -> Lanes<FMA> {
        let k = self.k;
        factor(&mut self.matrix, k, k + 1, LEAST_NOISE / 2.0);
        let (factor, last) = self.matrix.split_at_mut(start(k));
        let mut unexplained = Lanes::all(1.0);
        for &entry in &last[..k] {
            keep_lanes();
            unexplained = unexplained.sub_product(entry, entry);
        }
        substitute_back(factor, &mut last[..k]);
        unexplained.at_least(0.0)
    }

    /// Divide `values` by the neighbours' matrix, once `solve` has factored it.
    #[inline(always)]
    pub(crate) fn divide(&self, values: &mut [Lanes<FMA>]) {
        substitute_forward(&self.matrix, values);
        substitute_back(&self.matrix, values);
    }

    pub(crate) fn solution(&self) -> &[Lanes<FMA>] {
        &self.matrix[start(self.k)..][..self.k]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_noisy_point_has_a_closed_form_in_a_stretched_frame() {
        let systems = Systems {
            points: &[[4.0, 0.0]],
            targets: &[[0.0, 0.0]],
            frames: &[[0.5, 0.0, 0.0, 2.0]],
            neighbours: &[-1, 0],
            noise: &[0.0, 1.0],
            k: 2,
        };
        let (mut found, mut variance) = ([0.0; 2], [0.0]);
        let covariance = Covariance::new(&[4.0], &[2.0]).unwrap();
        weights(systems, covariance, &mut found, &mut variance).unwrap();
        let rho = (-1f64).exp();
        assert!(found[0].abs() < 1e-20 && (found[1] - 0.8 * rho).abs() < 1e-12);
        assert!((variance[0] - (4.0 - 3.2 * rho * rho)).abs() < 1e-12);
    }
}
