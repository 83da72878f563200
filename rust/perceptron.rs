//! Small perceptrons over a long table, in pieces that stay in the cache from input to output.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::pool::across_rows;
use crate::simd::{SINGLES, Singles, keep_lanes, vectorised};

pub const OUTPUTS: usize = 2;
/// Units whose sums stay in registers together.
const UNITS: usize = 6;
/// Cells that are copied out of the table at once, and those in one task.
const PIECE: usize = 512;
const TASK: usize = 8 * PIECE;

/// The weights of `count` networks, each `x linear + silu(x hidden + bias) output`.
pub struct Perceptrons<'a> {
    pub count: usize,
    /// (network, channel, unit)
    pub hidden: &'a [f32],
    /// (network, unit)
    pub bias: &'a [f32],
    /// (network, unit, output)
    pub output: &'a [f32],
    /// (network, channel, output)
    pub linear: &'a [f32],
}

/// Some units of one network. The linear term is further units, which are not `activated`.
#[derive(Clone)]
struct Group {
    network: usize,
    weights: Vec<[f32; UNITS]>,
    bias: [f32; UNITS],
    activated: [bool; UNITS],
    output: [[f32; OUTPUTS]; UNITS],
}

impl Perceptrons<'_> {
    fn groups(&self, channels: usize) -> Vec<Group> {
        let (width, mut groups) = (self.bias.len() / self.count, Vec::new());
        for network in 0..self.count {
            for first in (0..width + OUTPUTS).step_by(UNITS) {
                let mut group = Group {
                    network,
                    weights: vec![[0.0; UNITS]; channels],
                    bias: [0.0; UNITS],
                    activated: [false; UNITS],
                    output: [[0.0; OUTPUTS]; UNITS],
                };
                for (i, unit) in (first..width + OUTPUTS).take(UNITS).enumerate() {
                    for (row, weights) in (network * channels..).zip(&mut group.weights) {
                        weights[i] = match unit.checked_sub(width) {
                            None => self.hidden[row * width + unit],
                            Some(output) => self.linear[row * OUTPUTS + output],
                        };
                    }
                    if unit < width {
                        group.bias[i] = self.bias[network * width + unit];
                        group.output[i] = self.output.as_chunks().0[network * width + unit];
                        group.activated[i] = true;
                    } else {
                        group.output[i][unit - width] = 1.0;
                    }
                }
                groups.push(group);
            }
        }
        groups
    }
}

/// Write the (network, output, cell) results for a `table` that has a row for each channel.
pub fn perceptrons(networks: &Perceptrons, table: &[&[f32]], out: &mut [f32]) -> Result {
    let &Perceptrons { count, hidden, bias, output, linear } = networks;
    let (channels, cells) = (table.len(), table.first().map_or(0, |row| row.len()));
    ensure!(count > 0 && channels > 0, "there must be a network and a channel");
    ensure!(
        bias.len().is_multiple_of(count)
            && hidden.len() == channels * bias.len()
            && output.len() == OUTPUTS * bias.len()
            && linear.len() == count * channels * OUTPUTS,
        "the weights do not fit {count} networks with {channels} channels and {OUTPUTS} outputs"
    );
    ensure!(out.len() == count * OUTPUTS * cells, "the output does not fit {cells} cells");
    let groups = networks.groups(channels);
    let mut tasks = across_rows(out, cells, TASK);
    tasks.par_iter_mut().enumerate().for_each(|(task, out)| run(&groups, table, task * TASK, out));
    Ok(())
}

vectorised!(
    fn run(groups: &[Group], table: &[&[f32]], first: usize, out: &mut [&mut [f32]]) {
        if WIDE {
            run_by::<FMA, 4>(groups, table, first, out)
        } else {
            run_by::<FMA, 1>(groups, table, first, out)
        }
    }
);

/// Work on strips of `N` vectors of cells, as many as leave a group's sums in the registers.
#[inline(always)]
fn run_by<const FMA: bool, const N: usize>(
    groups: &[Group],
    table: &[&[f32]],
    first: usize,
    out: &mut [&mut [f32]],
) {
    let (channels, cells, strip) = (table.len(), out[0].len(), N * SINGLES);
    let zeros = [Singles::<FMA>::default(); N];
    let mut inputs = vec![zeros; PIECE / strip * channels];
    let mut results = vec![[zeros; OUTPUTS]; out.len() / OUTPUTS];
    for start in (0..cells).step_by(PIECE) {
        let end = cells.min(start + PIECE);
        for (channel, row) in table.iter().enumerate() {
            for (i, values) in row[first + start..first + end].chunks(SINGLES).enumerate() {
                let Singles(input) = &mut inputs[i / N * channels + channel][i % N];
                match values.first_chunk() {
                    Some(whole) => *input = *whole,
                    None => input[..values.len()].copy_from_slice(values),
                }
            }
        }
        for (at, inputs) in (start..end).step_by(strip).zip(inputs.chunks(channels)) {
            results.fill([zeros; OUTPUTS]);
            for group in groups {
                add_group(group, inputs, &mut results[group.network]);
            }
            for (out, result) in out.iter_mut().zip(results.as_flattened()) {
                for (out, Singles(values)) in out[at..].chunks_mut(SINGLES).zip(result) {
                    match out.first_chunk_mut() {
                        Some(whole) => *whole = *values,
                        None => out.copy_from_slice(&values[..out.len()]),
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn add_group<const FMA: bool, const N: usize>(
    group: &Group,
    inputs: &[[Singles<FMA>; N]],
    results: &mut [[Singles<FMA>; N]; OUTPUTS],
) {
    for (unit, mut sums) in weighted_sums(group, inputs).into_iter().enumerate() {
        keep_lanes();
        if group.activated[unit] {
            sums = Singles::silu(sums);
        }
        for (result, weight) in results.iter_mut().zip(group.output[unit]) {
            for i in 0..N {
                keep_lanes();
                result[i] = result[i].add_product(sums[i], Singles::all(weight));
            }
        }
    }
}

#[inline(always)]
fn weighted_sums<const FMA: bool, const N: usize>(
    group: &Group,
    inputs: &[[Singles<FMA>; N]],
) -> [[Singles<FMA>; N]; UNITS] {
    let mut sums = [[Singles::default(); N]; UNITS];
    for (sums, bias) in sums.iter_mut().zip(group.bias) {
        *sums = [Singles::all(bias); N];
    }
    for (input, weights) in inputs.iter().zip(&group.weights) {
        keep_lanes();
        for unit in 0..UNITS {
            #[allow(clippy::needless_range_loop)]
            for i in 0..N {
                sums[unit][i] = sums[unit][i].add_product(input[i], Singles::all(weights[unit]));
            }
        }
    }
    sums
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_unit_adds_to_the_linear_term() {
        let networks = Perceptrons {
            count: 1,
            hidden: &[2.0],
            bias: &[-1.0],
            output: &[1.0, 0.0],
            linear: &[10.0, 3.0],
        };
        let mut out = [0.0; 2];
        perceptrons(&networks, &[&[1.0]], &mut out).unwrap();
        assert!((out[0] - 10.0 - 1.0 / (1.0 + (-1f32).exp())).abs() < 1e-6 && out[1] == 3.0);
    }

    #[test]
    fn narrow_registers_give_what_wide_ones_do() {
        let wave = |count: usize| (0..count).map(|i| (i as f32).sin()).collect::<Vec<_>>();
        let (hidden, bias, output, linear, cells) =
            (wave(14), wave(7), wave(14), wave(4), wave(601));
        let networks = Perceptrons {
            count: 1,
            hidden: &hidden,
            bias: &bias,
            output: &output,
            linear: &linear,
        };
        let (groups, table) = (networks.groups(2), [&cells[..600], &cells[1..]]);
        let (mut narrow, mut wide) = ([[0.0; 600]; 2], [[0.0; 600]; 2]);
        run_by::<false, 1>(&groups, &table, 0, &mut narrow.each_mut().map(|row| &mut row[..]));
        run_by::<false, 4>(&groups, &table, 0, &mut wide.each_mut().map(|row| &mut row[..]));
        assert!(narrow == wide && wide[1][599] != 0.0);
    }
}
