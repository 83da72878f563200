//! How kriging's error and variance change with the covariance, for fitting it by descent.
//!
//! Take `K` as the covariances among the neighbours and the target, `w` as the negated weights with
//! a 1 for the target, and `a` as the neighbours' values divided by their own part of `K`. A change
//! `dK` then adds `w' dK w` to the variance, and `a' dK w` to the estimate.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::krige::Covariance;
use crate::simd::{LANES, Lanes, keep_lanes, vectorised};
use crate::weights::{Solver, Systems};

/// The logarithms of both sills, of both lengths, and of a stretch of the frame's first axis at
/// the expense of its second.
pub const PARAMETERS: usize = 5;
const TASK: usize = 4 * LANES;

/// Two exponential structures.
#[derive(Clone, Copy)]
pub struct Structures {
    pub sills: [f64; 2],
    pub lengths: [f64; 2],
}

/// The numbers that are written for each target with `k` neighbours.
pub fn width(k: usize) -> usize {
    2 * k + 1 + 2 * PARAMETERS
}

/// For each target write the weights, `a`, the variance, and the derivatives of the variance and
/// then of the estimate. `values` has one for each neighbour.
pub fn sensitivity(
    systems: Systems,
    structures: Structures,
    values: &[f64],
    out: &mut [f64],
) -> Result {
    let (m, k) = (systems.targets.len(), systems.k);
    let covariance = Covariance::new(&structures.sills, &structures.lengths)?;
    systems.check(covariance)?;
    ensure!(values.len() == m * k, "each neighbour needs a value");
    ensure!(out.len() == m * width(k), "the output does not fit {m} targets");
    (out.par_chunks_mut(TASK * width(k)).zip(values.par_chunks(TASK * k))).enumerate().for_each(
        |(task, (out, values))| {
            run(systems.part(task * TASK, values.len() / k), covariance, structures, values, out)
        },
    );
    Ok(())
}

vectorised!(
    fn run(
        systems: Systems,
        covariance: Covariance,
        structures: Structures,
        values: &[f64],
        out: &mut [f64],
    ) {
        let (k, sill) = (systems.k, covariance.sill);
        let mut solver = Solver::<FMA>::new(k);
        let (mut w, mut a) = (vec![Lanes::all(1.0); k + 1], vec![Lanes::default(); k + 1]);
        let groups = out.chunks_mut(LANES * width(k)).zip(values.chunks(LANES * k));
        for (group, (out, values)) in groups.enumerate() {
            solver.load(systems.part(group * LANES, values.len() / k), sill);
            solver.assemble(covariance);
            let variance = solver.solve() * Lanes::all(sill);
            a.fill(Lanes::default());
            for (index, value) in values.iter().enumerate() {
                a[index % k].0[index / k] = value / sill;
            }
            solver.divide(&mut a[..k]);
            for (w, &weight) in w.iter_mut().zip(solver.solution()) {
                *w = weight.map(|weight| -weight);
            }
            let slopes = slopes(&solver, structures, &w, &a);
            let results = [solver.solution(), &a[..k], &[variance], slopes.as_flattened()];
            for (lane, out) in out.chunks_mut(width(k)).enumerate() {
                for (out, result) in out.iter_mut().zip(results.into_iter().flatten()) {
                    *out = result.0[lane];
                }
            }
        }
    }
);

#[inline(always)]
fn slopes<const FMA: bool>(
    solver: &Solver<FMA>,
    Structures { sills, lengths }: Structures,
    w: &[Lanes<FMA>],
    a: &[Lanes<FMA>],
) -> [[Lanes<FMA>; PARAMETERS]; 2] {
    let (sills, rates) = (sills.map(Lanes::all), lengths.map(|length| Lanes::all(1.0 / length)));
    let mut totals = [[Lanes::default(); PARAMETERS]; 2];
    for i in 0..w.len() {
        for j in 0..=i {
            keep_lanes();
            let (dx, dy) = (solver.x[i] - solver.x[j], solver.y[i] - solver.y[j]);
            let square = (dx * dx).add_product(dy, dy).at_least(1e-30);
            let lag = square.sqrt();
            let scaled = [(lag * rates[0]).at_most(60.0), (lag * rates[1]).at_most(60.0)];
            let decay = Lanes::decay(scaled);
            let parts = [sills[0] * decay[0], sills[1] * decay[1]];
            let reach = [parts[0] * scaled[0], parts[1] * scaled[1]];
            let stretch = (reach[0] + reach[1]) * (dx * dx - dy * dy) / square;
            // Each pair stands for both of its orders.
            let twice = Lanes::all(if i == j { 0.5 } else { 1.0 });
            let factors = [w[i] * w[j] + w[j] * w[i], a[i] * w[j] + a[j] * w[i]];
            for (totals, factor) in totals.iter_mut().zip(factors) {
                let changes = [parts[0], parts[1], reach[0], reach[1], stretch];
                for (total, change) in totals.iter_mut().zip(changes) {
                    *total = total.add_product(factor * twice, change);
                }
            }
        }
    }
    totals
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_range_carries_more_of_one_exact_value() {
        let systems = Systems {
            points: &[[2.0, 0.0]],
            targets: &[[0.0, 0.0]],
            frames: &[[1.0, 0.0, 0.0, 1.0]],
            neighbours: &[0],
            noise: &[0.0],
            k: 1,
        };
        let mut out = vec![0.0; width(1)];
        let structures = Structures { sills: [1.0, 0.0], lengths: [2.0, 1.0] };
        sensitivity(systems, structures, &[3.0], &mut out).unwrap();
        // The estimate is 3 exp(-2 / length), whose slope in the log of the length is itself.
        assert!((out[3 + PARAMETERS + 2] - 3.0 * (-1f64).exp()).abs() < 1e-8);
    }
}
