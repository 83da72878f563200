//! A linear term whose coefficients are interpolated between nodes.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{SINGLES, keep_lanes, mul_add, vectorised};

const CORNERS: usize = 4;
/// Cells in one task.
const TASK: usize = 1024;

/// Runs of cells lie between the same four nodes.
pub struct Tents<'a> {
    /// The cell after each run's last, rising.
    pub ends: &'a [i64],
    pub nodes: &'a [[i64; CORNERS]],
    /// Each corner's weight at each cell.
    pub weights: &'a [&'a [f32]],
}

/// Write each cell's sum over its corners of `weight * (coefficients[node] . table[cell])`.
///
/// The `table` has a row for each channel, and the `coefficients` one for each node.
pub fn local_terms(
    table: &[&[f32]],
    coefficients: &[&[f32]],
    tents: &Tents,
    out: &mut [f32],
) -> Result {
    let &Tents { ends, nodes, weights } = tents;
    ensure!(
        weights.len() == CORNERS
            && table.iter().chain(weights).all(|row| row.len() == out.len())
            && coefficients.iter().all(|row| row.len() == table.len()),
        "the weights and the coefficients do not fit the table"
    );
    ensure!(
        ends.len() == nodes.len()
            && ends.is_sorted()
            && ends.first().is_none_or(|&end| end >= 0)
            && ends.last().copied().unwrap_or(0) == out.len() as i64
            && nodes.as_flattened().iter().all(|&node| (node as usize) < coefficients.len()),
        "the runs must cover the table, each between four of the nodes"
    );
    (out.par_chunks_mut(TASK).enumerate())
        .for_each(|(task, out)| run(table, coefficients, tents, task * TASK, out));
    Ok(())
}

vectorised!(
    fn run(
        table: &[&[f32]],
        coefficients: &[&[f32]],
        tents: &Tents,
        first: usize,
        out: &mut [f32],
    ) {
        let (mut start, last) = (first, first + out.len());
        let mut number = tents.ends.partition_point(|&end| end <= first as i64);
        let (mut wide, mut single) = (Vec::new(), Vec::new());
        while start < last {
            let end = last.min(tents.ends[number] as usize);
            let corners = tents.nodes[number].map(|node| coefficients[node as usize]);
            if end - start < SINGLES {
                single.extend((start..end).map(|at| (at, corners)));
            } else {
                // The last strip of a run may overlap the one before.
                let starts = (start..end).step_by(SINGLES);
                wide.extend(starts.map(|at| (at.min(end - SINGLES), corners)));
            }
            (number, start) = (number + 1, end);
        }
        write::<FMA, SINGLES>(table, &wide, tents.weights, first, out);
        write::<FMA, 1>(table, &single, tents.weights, first, out);
    }
);

/// Write strips of `N` cells, each given as its first cell and its corners' coefficients.
#[inline(always)]
fn write<const FMA: bool, const N: usize>(
    table: &[&[f32]],
    strips: &[(usize, [&[f32]; CORNERS])],
    weights: &[&[f32]],
    first: usize,
    out: &mut [f32],
) {
    let strip = |row: &[f32], at: usize| *row[at..].first_chunk::<N>().expect("a whole strip");
    let mut sums = vec![[[0.0; N]; CORNERS]; strips.len()];
    for (channel, row) in table.iter().enumerate() {
        for (&(at, corners), sums) in strips.iter().zip(&mut sums) {
            keep_lanes();
            let (values, mut added) = (strip(row, at), *sums);
            for (sums, b) in added.iter_mut().zip(corners.map(|corner| corner[channel])) {
                for i in 0..N {
                    sums[i] = mul_add::<FMA>(b, values[i], sums[i]);
                }
            }
            *sums = added;
        }
    }
    for (&(at, _), sums) in strips.iter().zip(&sums) {
        let mut total = [0.0; N];
        for (sums, weights) in sums.iter().zip(weights) {
            for (i, weight) in strip(weights, at).into_iter().enumerate() {
                total[i] = mul_add::<FMA>(weight, sums[i], total[i]);
            }
        }
        out[at - first..][..N].copy_from_slice(&total);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_run_takes_its_own_nodes() {
        let weights: [&[f32]; 4] = [&[1.0, 0.5], &[0.0, 0.5], &[0.0; 2], &[0.0; 2]];
        let tents =
            Tents { ends: &[1, 2], nodes: &[[1, 0, 0, 0], [0, 1, 0, 0]], weights: &weights };
        let mut out = [0.0; 2];
        local_terms(&[&[1.0, 10.0]], &[&[2.0], &[4.0]], &tents, &mut out).unwrap();
        assert_eq!(out, [4.0, 30.0]);
    }
}
