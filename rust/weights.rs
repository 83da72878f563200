//! Simple-kriging weights for neighbours that the caller has chosen, in each target's own metric.
//!
//! Each target's system is solved in one lane of the vectors, so nothing passes between targets.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::kdtree::ensure_coordinates;
use crate::krige::{BLOCK, Covariance, LEAST_NOISE, MAX_K, MOST_NOISE};
use crate::simd::{LANES, Lanes, keep_lanes, vectorised};

/// Targets in one task.
const TASK: usize = 256;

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
    fn part(self, start: usize, count: usize) -> Systems<'a> {
        Systems {
            targets: &self.targets[start..][..count],
            frames: &self.frames[start..][..count],
            neighbours: &self.neighbours[start * self.k..][..count * self.k],
            noise: &self.noise[start * self.k..][..count * self.k],
            ..self
        }
    }
}

/// Write each neighbour's weight, and the variance of the noise-free field at each target.
pub fn weights(
    systems: Systems,
    covariance: Covariance,
    weights: &mut [f64],
    variance: &mut [f64],
) -> Result {
    let Systems { points, targets, frames, neighbours, noise, k } = systems;
    let m = targets.len();
    ensure!((1..=MAX_K).contains(&k), "a target needs from 1 to {MAX_K} neighbours, not {k}");
    ensure!(covariance.sill > 0.0, "the sill must be positive");
    ensure!([frames.len(), variance.len()] == [m; 2], "each target needs a frame and a variance");
    ensure!(
        [neighbours.len(), noise.len(), weights.len()] == [m * k; 3],
        "each of {m} targets needs {k} neighbours, each with its noise"
    );
    ensure_coordinates("targets", targets)?;
    ensure!(frames.as_flattened().iter().all(|x| x.is_finite()), "frames must be finite");
    ensure!(noise.iter().all(|&noise| noise >= 0.0), "noise must be zero or more");
    let usable = |&index: &i64| {
        index < 0 || points.get(index as usize).is_some_and(|[x, y]| (x + y).is_finite())
    };
    ensure!(neighbours.iter().all(usable), "each neighbour must be a finite point");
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
struct Solver<const FMA: bool> {
    k: usize,
    x: Vec<Lanes<FMA>>,
    y: Vec<Lanes<FMA>>,
    /// Each point's own variance over the sill.
    diagonal: Vec<Lanes<FMA>>,
    /// The lower triangle by rows, then Cholesky's factor, whose diagonal holds reciprocals.
    matrix: Vec<Lanes<FMA>>,
}

impl<const FMA: bool> Solver<FMA> {
    fn new(k: usize) -> Self {
        let column = vec![Lanes::default(); k + 1];
        Self {
            k,
            x: column.clone(),
            y: column,
            diagonal: vec![Lanes::all(1.0); k + 1],
            matrix: vec![Lanes::default(); start(k + 1).next_multiple_of(BLOCK)],
        }
    }

    #[inline(always)]
    fn load(&mut self, systems: Systems, sill: f64) {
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
    fn assemble(&mut self, covariance: Covariance) {
        for i in 0..=self.k {
            for j in 0..=i {
                keep_lanes();
                let (dx, dy) = (self.x[i] - self.x[j], self.y[i] - self.y[j]);
                self.matrix[start(i) + j] = (dx * dx).add_product(dy, dy).sqrt();
            }
        }
        for entries in self.matrix.as_chunks_mut::<BLOCK>().0 {
            keep_lanes();
            *entries = covariance.correlation(*entries);
        }
        for i in 0..=self.k {
            self.matrix[start(i) + i] = self.diagonal[i];
        }
    }

    /// Leave the weights in the last row, and return the share of the sill that they leave.
    #[inline(always)]
    fn solve(&mut self) -> Lanes<FMA> {
        let k = self.k;
        // Column by column, so that the sums of successive rows can overlap in the processor.
        for j in 0..k {
            let (above, below) = self.matrix.split_at_mut(start(j + 1));
            let (known, pivot) = above[start(j)..].split_at_mut(j);
            let square = reduced(pivot[0], known, known).at_least(LEAST_NOISE / 2.0);
            pivot[0] = Lanes::all(1.0) / square.sqrt();
            for i in j + 1..=k {
                let row = &mut below[start(i) - start(j + 1)..];
                row[j] = reduced(row[j], &row[..j], known) * pivot[0];
            }
        }
        let (factor, last) = self.matrix.split_at_mut(start(k));
        let unexplained = reduced(Lanes::all(1.0), &last[..k], &last[..k]).at_least(0.0);
        for i in (0..k).rev() {
            let weight = last[i] * factor[start(i) + i];
            last[i] = weight;
            for (rest, &entry) in last[..i].iter_mut().zip(&factor[start(i)..]) {
                keep_lanes();
                *rest = rest.sub_product(entry, weight);
            }
        }
        unexplained
    }

    fn solution(&self) -> &[Lanes<FMA>] {
        &self.matrix[start(self.k)..][..self.k]
    }
}

/// Where a row of the lower triangle starts.
#[inline(always)]
fn start(row: usize) -> usize {
    row * (row + 1) / 2
}

/// `value` less the scalar product of `a` and `b`.
#[inline(always)]
fn reduced<const FMA: bool>(
    mut value: Lanes<FMA>,
    a: &[Lanes<FMA>],
    b: &[Lanes<FMA>],
) -> Lanes<FMA> {
    for (&a, &b) in a.iter().zip(b) {
        keep_lanes();
        value = value.sub_product(a, b);
    }
    value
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
