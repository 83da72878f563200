//! Sums of Gaussian bumps in the space of the features, for each cell of a long table.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{SINGLES, Singles, keep_lanes, vectorised};

/// Centres whose distances stay in registers together.
const CENTRES: usize = 4;
/// Cells in one task.
const TASK: usize = 1024;

/// Each bump has a weight, and a row of `centres` with a number for each channel.
pub struct Bumps<'a> {
    pub relevance: &'a [f32],
    pub centres: &'a [f32],
    pub weights: &'a [f32],
}

/// Write the sum of `weight exp(-|relevance x - centre|^2 / 2)`, for each cell x of the `table`.
///
/// The weights are large and cancel. So the distance is summed from differences, which is exact
/// enough in single precision where it matters: close to a centre.
pub fn likeness_sums(bumps: &Bumps, table: &[&[f32]], out: &mut [f32]) -> Result {
    let channels = table.len();
    ensure!(
        channels > 0
            && bumps.relevance.len() == channels
            && bumps.centres.len() == channels * bumps.weights.len(),
        "the centres do not fit {channels} channels and {} weights",
        bumps.weights.len()
    );
    ensure!(table.iter().all(|row| row.len() == out.len()), "the output does not fit the table");
    let mut groups = Vec::new();
    for (centres, given) in
        bumps.centres.chunks(CENTRES * channels).zip(bumps.weights.chunks(CENTRES))
    {
        let padded = |values: &[f32], first: usize, step: usize| {
            std::array::from_fn(|i| *values.get(first + i * step).unwrap_or(&0.0))
        };
        let centres = (0..channels).map(|channel| padded(centres, channel, channels)).collect();
        groups.push(Group { centres, weights: padded(given, 0, 1) });
    }
    (out.par_chunks_mut(TASK).enumerate())
        .for_each(|(task, out)| run(&groups, bumps.relevance, table, task * TASK, out));
    Ok(())
}

struct Group {
    /// By channel.
    centres: Vec<[f32; CENTRES]>,
    weights: [f32; CENTRES],
}

vectorised!(
    fn run(groups: &[Group], relevance: &[f32], table: &[&[f32]], first: usize, out: &mut [f32]) {
        if WIDE {
            run_by::<FMA, 4>(groups, relevance, table, first, out)
        } else {
            run_by::<FMA, 1>(groups, relevance, table, first, out)
        }
    }
);

/// Work on strips of `N` vectors of cells.
#[inline(always)]
fn run_by<const FMA: bool, const N: usize>(
    groups: &[Group],
    relevance: &[f32],
    table: &[&[f32]],
    first: usize,
    out: &mut [f32],
) {
    let zeros = [Singles::<FMA>::default(); N];
    let mut inputs = vec![zeros; table.len()];
    for (start, out) in (first..).step_by(N * SINGLES).zip(out.chunks_mut(N * SINGLES)) {
        for ((input, row), relevance) in inputs.iter_mut().zip(table).zip(relevance) {
            for (to, from) in Singles::flatten_mut(input).iter_mut().zip(&row[start..]) {
                *to = relevance * from;
            }
        }
        let mut sums = zeros;
        for group in groups {
            for (mut squares, weight) in distances(group, &inputs).into_iter().zip(group.weights) {
                for square in &mut squares {
                    keep_lanes();
                    *square = *square * Singles::all(0.5);
                }
                for (sum, bump) in sums.iter_mut().zip(Singles::decay(squares)) {
                    keep_lanes();
                    *sum = sum.add_product(bump, Singles::all(weight));
                }
            }
        }
        out.copy_from_slice(&Singles::flatten(&sums)[..out.len()]);
    }
}

/// Return the squared distances from each centre.
#[inline(always)]
fn distances<const FMA: bool, const N: usize>(
    group: &Group,
    inputs: &[[Singles<FMA>; N]],
) -> [[Singles<FMA>; N]; CENTRES] {
    let mut squares = [[Singles::default(); N]; CENTRES];
    for (input, centres) in inputs.iter().zip(&group.centres) {
        keep_lanes();
        for centre in 0..CENTRES {
            #[allow(clippy::needless_range_loop)]
            for i in 0..N {
                let apart = input[i] - Singles::all(centres[centre]);
                squares[centre][i] = squares[centre][i].add_product(apart, apart);
            }
        }
    }
    squares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrow_registers_give_what_wide_ones_do() {
        let groups =
            [Group { centres: vec![[0.5, -0.5, 0.0, 1.0]], weights: [1.0, -2.0, 3.0, 4.0] }];
        let cells: Vec<_> = (0..101).map(|i| (i as f32).sin()).collect();
        let (mut narrow, mut wide) = ([0.0; 100], [0.0; 100]);
        run_by::<false, 1>(&groups, &[2.0], &[&cells], 1, &mut narrow);
        run_by::<false, 4>(&groups, &[2.0], &[&cells], 1, &mut wide);
        assert!(narrow == wide && wide[99] != 0.0);
    }

    #[test]
    fn one_bump_has_its_weight_at_its_centre() {
        let bumps = Bumps { relevance: &[2.0], centres: &[2.0], weights: &[3.0] };
        let mut out = [0.0; 2];
        likeness_sums(&bumps, &[&[1.0, 0.0]], &mut out).unwrap();
        assert!(out[0] == 3.0 && (out[1] - 3.0 * (-2f32).exp()).abs() < 1e-6, "{out:?}");
    }
}
