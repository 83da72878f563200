//! Kriges several fields over a map, from neighbours that each level of thinned points supplies.
//!
//! This is `weights` for millions of targets: the search, the fade, the system and its use are one
//! pass, in single precision. The formulas are those of `krige`, with a mean of finite variance.

use rayon::prelude::*;

use crate::abreast::Abreast;
use crate::cholesky::{BLOCK, factor, start, triangle};
use crate::error::{Result, ensure, ensure_positive};
use crate::kdtree::{KdTree, ensure_coordinates};
use crate::krige::{Covariance, MAX_K};
use crate::simd::{SINGLES, Singles, keep_lanes, vectorised};

/// Targets in one task.
const TASK: usize = 1 << 14;
/// Bounds on noise, as a share of the sill, and on the base-2 logarithm of a correlation. They keep
/// the matrix sound in single precision, and its products out of the slow subnormal range.
const LEAST_NOISE: f32 = 1e-5;
const MOST_NOISE: f32 = 1e10;
const LEAST_EXPONENT: f32 = -25.0;
/// The offset that stands for that of a missing point.
const NOWHERE: f32 = 1e9;

/// Some of the points: their tree, their `indices` among all, and how many each target takes.
pub struct Level<'a> {
    pub tree: &'a KdTree,
    pub indices: &'a [i64],
    pub count: usize,
}

/// A model, and one or more series of `values` at all the points.
pub struct Field<'a> {
    pub covariance: Covariance,
    /// Lengths are so many times longer along the flow, and shorter across it.
    pub stretch: f64,
    /// A neighbour's noise is the `nugget`, its own `noise`, and its fade times `fade_scale`.
    pub nugget: f64,
    pub fade_scale: f64,
    pub noise: &'a [f32],
    /// The variance of the field's unknown mean.
    pub mean_variance: f64,
    pub values: Vec<&'a [f32]>,
}

pub struct Survey<'a> {
    pub points: &'a [[f64; 2]],
    pub levels: Vec<Level<'a>>,
    pub fields: Vec<Field<'a>>,
}

impl Survey<'_> {
    fn neighbours(&self) -> usize {
        self.levels.iter().map(|level| level.count).sum()
    }

    fn results(&self) -> usize {
        1 + self.fields.iter().map(|field| field.values.len() + 1).sum::<usize>()
    }

    fn check(&self) -> Result {
        let (n, k) = (self.points.len(), self.neighbours());
        ensure!((1..=MAX_K).contains(&k), "a target needs from 1 to {MAX_K} neighbours, not {k}");
        for Level { tree, indices, .. } in &self.levels {
            ensure!(
                indices.len() == tree.len() && indices.iter().all(|&i| (0..n as i64).contains(&i)),
                "each point of a level needs its index among the {n} points"
            );
        }
        for field in &self.fields {
            ensure_positive("the sill", field.covariance.sill)?;
            ensure_positive("stretch", field.stretch)?;
            ensure!(
                field.values.iter().chain([&field.noise]).all(|series| series.len() == n),
                "values and noise must be given at each of the {n} points"
            );
        }
        Ok(())
    }
}

/// Write, for each target, the distance to the nearest point and then, field by field, the estimate
/// of each series and the variance of the noise-free field.
///
/// A target's `flow` is its direction of flow, and then a factor on the stretch of every field.
pub fn krige(survey: &Survey, targets: &[[f64; 2]], flow: &[[f32; 3]], out: &mut [f32]) -> Result {
    survey.check()?;
    ensure_coordinates("targets", targets)?;
    let (m, each) = (targets.len(), survey.results());
    ensure!(flow.len() == m, "each target needs a direction of flow");
    ensure!(flow.as_flattened().iter().all(|x| x.is_finite()), "flow must be finite");
    ensure!(flow.iter().all(|row| row[2] > 0.0), "the factor on the stretch must be positive");
    ensure!(out.len() == m * each, "the output must hold {each} results for each target");
    (targets.par_chunks(TASK), flow.par_chunks(TASK), out.par_chunks_mut(TASK * each))
        .into_par_iter()
        .for_each(|(targets, flow, out)| krige_run(survey, targets, flow, out));
    Ok(())
}

/// The targets' numbers along a Z-shaped curve, which keeps those of one group close together.
fn grouped(targets: &[[f64; 2]]) -> Vec<usize> {
    let spread = |position: f64| {
        let masks = [(8, 0x00FF_00FF), (4, 0x0F0F_0F0F), (2, 0x3333_3333), (1, 0x5555_5555)];
        masks.iter().fold(position as i64 as u64 & 0xFFFF, |x, (by, mask)| (x | x << by) & mask)
    };
    let place = |(number, &[x, y]): (u64, &[f64; 2])| (spread(x) << 1 | spread(y)) << 32 | number;
    let mut places: Vec<_> = (0..).zip(targets).map(place).collect();
    places.sort_unstable();
    places.into_iter().map(|place| place as u32 as usize).collect()
}

vectorised!(
    fn krige_run(survey: &Survey, targets: &[[f64; 2]], flow: &[[f32; 3]], out: &mut [f32]) {
        let mut near = Neighbourhood::<FMA>::new(survey);
        let mut system = System::new(survey);
        let mut results = Vec::new();
        for group in grouped(targets).chunks(SINGLES) {
            let (mut at, mut direction) = ([[0.0; SINGLES]; 2], [Singles::default(); 3]);
            for lane in 0..SINGLES {
                let number = group[lane.min(group.len() - 1)];
                [at[0][lane], at[1][lane]] = targets[number];
                [direction[0].0[lane], direction[1].0[lane], direction[2].0[lane]] = flow[number];
            }
            results.clear();
            results.push(near.find(survey, &at));
            for field in &survey.fields {
                system.assemble(field, &near, direction);
                system.solve(field, &mut results);
            }
            for (lane, number) in group.iter().enumerate() {
                for (out, result) in out[number * results.len()..].iter_mut().zip(&results) {
                    keep_lanes();
                    *out = result.0[lane];
                }
            }
        }
    }
);

#[derive(Clone, Copy, Default)]
struct Neighbour<const FMA: bool> {
    offset: [Singles<FMA>; 2],
    fade: Singles<FMA>,
    /// Past the last point if there is none.
    index: [usize; SINGLES],
}

impl<const FMA: bool> Neighbour<FMA> {
    #[inline(always)]
    fn square(&self) -> Singles<FMA> {
        (self.offset[0] * self.offset[0]).add_product(self.offset[1], self.offset[1])
    }

    #[inline(always)]
    fn read(&self, series: &[f32], missing: f32) -> Singles<FMA> {
        let mut values = Singles::default();
        for (value, &index) in values.0.iter_mut().zip(&self.index) {
            *value = *series.get(index).unwrap_or(&missing);
        }
        values
    }
}

struct Neighbourhood<'a, const FMA: bool> {
    searches: Vec<Abreast<'a>>,
    /// Level after level. One more holds the rim of the last level, the nearest point left out.
    neighbours: Vec<Neighbour<FMA>>,
}

impl<'a, const FMA: bool> Neighbourhood<'a, FMA> {
    fn new(survey: &Survey<'a>) -> Self {
        Self {
            searches: survey
                .levels
                .iter()
                .map(|one| Abreast::new(one.tree, one.count + 1))
                .collect(),
            neighbours: vec![Neighbour::default(); survey.neighbours() + 1],
        }
    }

    /// Find the neighbours of the targets `at` these coordinates. Return the least distance.
    #[inline(always)]
    fn find(&mut self, survey: &Survey, at: &[[f64; SINGLES]; 2]) -> Singles<FMA> {
        let (mut least, mut taken) = (Singles::all(NOWHERE * NOWHERE), 0);
        for (level, search) in survey.levels.iter().zip(&mut self.searches) {
            let own = &mut self.neighbours[taken..=taken + level.count];
            for (neighbour, keys) in own.iter_mut().zip(search.nearest(&at[0], &at[1])) {
                for (lane, (&x, &y)) in at[0].iter().zip(&at[1]).enumerate() {
                    keep_lanes();
                    let index = keys.index(lane).map_or(usize::MAX, |i| level.indices[i] as usize);
                    let point = survey.points.get(index);
                    neighbour.offset[0].0[lane] =
                        point.map_or(NOWHERE, |point| (point[0] - x) as f32);
                    neighbour.offset[1].0[lane] =
                        point.map_or(NOWHERE, |point| (point[1] - y) as f32);
                    neighbour.index[lane] = index;
                }
            }
            let (first, rim) = (own[0].square(), own[level.count].square());
            let onset = first.add_product(rim - first, Singles::all(0.25));
            let slack = Singles::all(1e-9).add_product(rim, Singles::all(1e-6));
            for neighbour in own {
                keep_lanes();
                let square = neighbour.square();
                let ratio = (square - onset).at_least(0.0) / ((rim - square).at_least(0.0) + slack);
                neighbour.fade = ratio * ratio * Singles::all(0.25);
            }
            least = least.zip(first, |a, b| if b < a { b } else { a });
            taken += level.count;
        }
        least.sqrt().map(|distance| if distance < NOWHERE { distance } else { f32::INFINITY })
    }
}

/// The target is point `k`, at the origin. The rows after its own are ones, and then the series.
struct System<const FMA: bool> {
    k: usize,
    x: Vec<Singles<FMA>>,
    y: Vec<Singles<FMA>>,
    matrix: Vec<Singles<FMA>>,
}

impl<const FMA: bool> System<FMA> {
    fn new(survey: &Survey) -> Self {
        let k = survey.neighbours();
        let column = vec![Singles::default(); k + BLOCK];
        Self { k, x: column.clone(), y: column, matrix: triangle(k + 1 + survey.results()) }
    }

    #[inline(always)]
    fn assemble(&mut self, field: &Field, near: &Neighbourhood<FMA>, flow: [Singles<FMA>; 3]) {
        let (k, neighbours) = (self.k, &near.neighbours[..self.k]);
        let all = |value: f64| Singles::<FMA>::all(value as f32);
        let across = all(field.stretch) * flow[2];
        let extra = all(1.0) / across - across;
        for (i, Neighbour { offset: [dx, dy], .. }) in neighbours.iter().enumerate() {
            keep_lanes();
            let along = (*dx * flow[0]).add_product(*dy, flow[1]) * extra;
            self.x[i] = (*dx * across).add_product(along, flow[0]);
            self.y[i] = (*dy * across).add_product(along, flow[1]);
        }
        let structures = Structures::of(field.covariance);
        for i in 1..=k {
            let (x, y) = (self.x[i], self.y[i]);
            let others = self.x.as_chunks::<BLOCK>().0.iter().zip(self.y.as_chunks::<BLOCK>().0);
            // A row's last block spills into the next row, which is written afterwards.
            let row = self.matrix[start(i)..].as_chunks_mut::<BLOCK>().0;
            for (entries, (xs, ys)) in row.iter_mut().zip(others).take(i.div_ceil(BLOCK)) {
                keep_lanes();
                let mut distances = [Singles::default(); BLOCK];
                for j in 0..BLOCK {
                    keep_lanes();
                    let (dx, dy) = (x - xs[j], y - ys[j]);
                    distances[j] = (dx * dx).add_product(dy, dy).sqrt();
                }
                *entries = structures.correlation(distances);
            }
        }
        let (nugget, fade_scale) = (all(field.nugget), all(field.fade_scale));
        let per_sill = all(1.0 / field.covariance.sill);
        let rows = k + 2 + field.values.len();
        self.matrix[start(rows)..start(rows + BLOCK - 1)].fill(Singles::default());
        for (i, neighbour) in neighbours.iter().enumerate() {
            keep_lanes();
            let own = nugget + neighbour.read(field.noise, f32::INFINITY);
            let noise = own.add_product(fade_scale, neighbour.fade) * per_sill;
            self.matrix[start(i) + i] = all(1.0) + noise.at_most(MOST_NOISE).at_least(LEAST_NOISE);
            self.matrix[start(k + 1) + i] = all(1.0);
            for (row, series) in (k + 2..).zip(&field.values) {
                self.matrix[start(row) + i] = neighbour.read(series, 0.0);
            }
        }
    }

    /// Append the estimate of each series, and the variance.
    #[inline(always)]
    fn solve(&mut self, field: &Field, results: &mut Vec<Singles<FMA>>) {
        let (k, one) = (self.k, Singles::all(1.0));
        let (target, ones, rows) = (k, k + 1, k + 2 + field.values.len());
        factor(&mut self.matrix, k, rows, f64::from(LEAST_NOISE) / 2.0);
        let mean = Singles::all((field.mean_variance / field.covariance.sill) as f32);
        let unweighted = one - self.product(target, ones);
        let to_mean = unweighted * mean / one.add_product(mean, self.product(ones, ones));
        for row in k + 2..rows {
            results.push(self.product(target, row).add_product(to_mean, self.product(ones, row)));
        }
        let share = (one - self.product(target, target)).add_product(to_mean, unweighted);
        results.push(share.at_least(0.0) * Singles::all(field.covariance.sill as f32));
    }

    #[inline(always)]
    fn product(&self, first: usize, second: usize) -> Singles<FMA> {
        let mut sum = Singles::default();
        for (&a, &b) in
            self.matrix[start(first)..][..self.k].iter().zip(&self.matrix[start(second)..])
        {
            keep_lanes();
            sum = sum.add_product(a, b);
        }
        sum
    }
}

/// Each structure's share of the sill, and the base-2 logarithm of its correlation at distance 1.
struct Structures {
    first: (f32, f32),
    second: Option<(f32, f32)>,
}

impl Structures {
    fn of(covariance: Covariance) -> Self {
        let single =
            |(share, rate): (f64, f64)| (share as f32, (-rate * std::f64::consts::LOG2_E) as f32);
        Self { first: single(covariance.first), second: covariance.second.map(single) }
    }

    #[inline(always)]
    fn correlation<const FMA: bool>(
        &self,
        distances: [Singles<FMA>; BLOCK],
    ) -> [Singles<FMA>; BLOCK] {
        let mut total = decayed(distances, self.first.1);
        if let Some((share, exponent)) = self.second {
            for (total, second) in total.iter_mut().zip(decayed(distances, exponent)) {
                keep_lanes();
                *total =
                    (*total * Singles::all(self.first.0)).add_product(second, Singles::all(share));
            }
        }
        total
    }
}

#[inline(always)]
fn decayed<const FMA: bool>(
    mut distances: [Singles<FMA>; BLOCK],
    exponent: f32,
) -> [Singles<FMA>; BLOCK] {
    for distance in &mut distances {
        keep_lanes();
        *distance = (*distance * Singles::all(exponent)).at_least(LEAST_EXPONENT);
    }
    Singles::exp2(distances)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_noisy_point_has_a_closed_form_along_the_flow() {
        let points = [[4.0, 0.0]];
        let tree = KdTree::new(&points).unwrap();
        let field = Field {
            covariance: Covariance::new(&[4.0], &[2.0]).unwrap(),
            stretch: 4.0,
            nugget: 0.25,
            fade_scale: 1.0,
            noise: &[0.75],
            mean_variance: 0.0,
            values: vec![&[10.0]],
        };
        let levels = vec![Level { tree: &tree, indices: &[0], count: 3 }];
        let mut out = [0.0; 3];
        let survey = Survey { points: &points, levels, fields: vec![field] };
        krige(&survey, &[[0.0, 0.0]], &[[1.0, 0.0, 0.5]], &mut out).unwrap();
        let rho = (-1f32).exp();
        for (got, expected) in out.iter().zip([4.0, 8.0 * rho, 4.0 - 3.2 * rho * rho]) {
            assert!((got - expected).abs() < 1e-5, "{out:?}");
        }
    }
}
