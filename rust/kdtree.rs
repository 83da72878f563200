//! A KD-tree of points in the plane, with exact k-nearest queries.
//!
//! Points are ordered by squared distance and then by index, so an answer is unique and does not
//! depend on the path to it. A `Search` uses that freedom: it starts each target from the bound
//! that the previous target's neighbours give, which is tight along a raster or a flight line.

use rayon::prelude::*;

use crate::error::{Result, ensure};
use crate::simd::{LANES, vectorised};

/// Points in every leaf but the last.
pub(crate) const LEAF: usize = 32;
/// Squared distances between coordinates up to this size stay finite.
const LARGEST: f64 = 1e150;
/// Candidates up to this many are sorted by counting, which has no branches to mispredict.
const COUNTED: usize = 128;

#[derive(Clone, Copy)]
struct Point {
    at: [f64; 2],
    index: u32,
}

/// Nodes lie in pre-order: a node over `n` leaves gives `n / 2` to the child that follows it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Node {
    pub low: [f64; 2],
    pub high: [f64; 2],
    first_index: u32,
}

/// Points have *slots*, their positions in these arrays. NaN fills up the last leaf.
pub struct KdTree {
    pub(crate) nodes: Vec<Node>,
    pub(crate) x: Vec<f64>,
    pub(crate) y: Vec<f64>,
    pub(crate) index: Vec<u32>,
}

pub(crate) fn ensure_coordinates(name: &str, points: &[[f64; 2]]) -> Result {
    let bad = points.iter().position(|[x, y]| !(x.abs() <= LARGEST && y.abs() <= LARGEST));
    ensure!(
        bad.is_none(),
        "{name} must be finite and under {LARGEST:e} in size, but row {} is not",
        bad.unwrap_or(0)
    );
    Ok(())
}

impl KdTree {
    pub fn new(points: &[[f64; 2]]) -> Result<Self> {
        ensure_coordinates("points", points)?;
        ensure!(points.len() < 1 << 31, "a tree holds under 2^31 points, not {}", points.len());
        let mut points: Vec<_> =
            (0..).zip(points).map(|(index, &at)| Point { at, index }).collect();
        let leaves = points.len().div_ceil(LEAF);
        let mut nodes = vec![Node::default(); (2 * leaves).saturating_sub(1)];
        if leaves > 0 {
            build(&mut points, &mut nodes);
        }
        let coordinate = |axis: usize| {
            let slots = (0..leaves * LEAF).into_par_iter();
            slots.map(|slot| points.get(slot).map_or(f64::NAN, |point| point.at[axis])).collect()
        };
        let index = points.par_iter().map(|point| point.index).collect();
        Ok(Self { nodes, x: coordinate(0), y: coordinate(1), index })
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn is_empty(&self) -> bool {
        self.index.is_empty()
    }

    /// The position and the index of the point in a slot.
    #[inline(always)]
    pub(crate) fn point(&self, slot: u32) -> ([f64; 2], usize) {
        let slot = slot as usize;
        ([self.x[slot], self.y[slot]], self.index[slot] as usize)
    }

    /// Write the `k` nearest points of each target, nearest first, padded with infinity and -1.
    pub fn query(
        &self,
        targets: &[[f64; 2]],
        k: usize,
        distance: &mut [f64],
        index: &mut [i64],
    ) -> Result {
        const TASK: usize = 512;
        ensure!(k > 0, "k must be at least 1");
        ensure_coordinates("targets", targets)?;
        ensure!(
            targets.len().checked_mul(k) == Some(distance.len()) && distance.len() == index.len(),
            "the outputs must hold k elements for each target"
        );
        let size = k.saturating_mul(TASK);
        (targets.par_chunks(TASK), distance.par_chunks_mut(size), index.par_chunks_mut(size))
            .into_par_iter()
            .for_each(|(targets, distance, index)| query_run(self, targets, k, distance, index));
        Ok(())
    }
}

vectorised!(
    fn query_run(
        tree: &KdTree,
        targets: &[[f64; 2]],
        k: usize,
        distance: &mut [f64],
        index: &mut [i64],
    ) {
        let mut search = Search::new(tree, k);
        for ((&target, distance), index) in
            targets.iter().zip(distance.chunks_mut(k)).zip(index.chunks_mut(k))
        {
            let (squares, slots) = search.nearest(target);
            for (distance, square) in distance.iter_mut().zip(squares) {
                *distance = square.sqrt();
            }
            for (index, &slot) in index.iter_mut().zip(slots) {
                *index = i64::from(tree.index[slot as usize]);
            }
            distance[slots.len()..].fill(f64::INFINITY);
            index[slots.len()..].fill(-1);
        }
    }
);

/// Split the points at the median of their longer side, down to leaves.
fn build(points: &mut [Point], nodes: &mut [Node]) {
    let (node, children) = nodes.split_first_mut().expect("a node for each subtree");
    *node = Node { low: points[0].at, high: points[0].at, first_index: u32::MAX };
    for point in &*points {
        for (axis, at) in point.at.into_iter().enumerate() {
            node.low[axis] = if at < node.low[axis] { at } else { node.low[axis] };
            node.high[axis] = if at > node.high[axis] { at } else { node.high[axis] };
        }
        node.first_index = node.first_index.min(point.index);
    }
    if children.is_empty() {
        return;
    }
    let leaves = points.len().div_ceil(LEAF) / 2;
    let middle = leaves * LEAF;
    if node.low == node.high {
        // A search among coincident points then needs only the first few leaves.
        points.select_nth_unstable_by_key(middle, |point| point.index);
    } else if node.high[0] - node.low[0] >= node.high[1] - node.low[1] {
        points.select_nth_unstable_by(middle, |a, b| a.at[0].total_cmp(&b.at[0]));
    } else {
        points.select_nth_unstable_by(middle, |a, b| a.at[1].total_cmp(&b.at[1]));
    }
    let (left, right) = points.split_at_mut(middle);
    let (left_nodes, right_nodes) = children.split_at_mut(2 * leaves - 1);
    if leaves > 64 {
        rayon::join(|| build(left, left_nodes), || build(right, right_nodes));
    } else {
        build(left, left_nodes);
        build(right, right_nodes);
    }
}

/// The order of points, as (bits of the squared distance, index).
type Key = (u64, u32);

/// A subtree, with a key that none of its points comes before.
#[derive(Clone, Copy)]
struct Branch {
    key: Key,
    node: u32,
    first_leaf: u32,
    leaves: u32,
}

/// Finds the nearest points of one target after another.
pub(crate) struct Search<'a> {
    tree: &'a KdTree,
    k: usize,
    /// The candidates are the first `found` of these.
    squares: Vec<f64>,
    slots: Vec<u32>,
    found: usize,
    /// Where the candidates are sorted to.
    spare: (Vec<f64>, Vec<u32>),
    pending: Vec<Branch>,
    sorting: Vec<(Key, u32)>,
}

impl<'a> Search<'a> {
    pub fn new(tree: &'a KdTree, k: usize) -> Self {
        let k = k.min(tree.len());
        let room = 2 * k + LEAF + COUNTED;
        let (squares, slots) = (vec![0.0; room], vec![0; room]);
        let spare = (squares.clone(), slots.clone());
        Self { tree, k, squares, slots, found: 0, spare, pending: Vec::new(), sorting: Vec::new() }
    }

    /// The squared distances and the slots of the nearest points, in order.
    #[inline(always)]
    pub fn nearest(&mut self, target: [f64; 2]) -> (&[f64], &[u32]) {
        if self.k > 0 {
            self.find(target);
        }
        (&self.squares[..self.k], &self.slots[..self.k])
    }

    #[inline(always)]
    fn find(&mut self, [x, y]: [f64; 2]) {
        let tree = self.tree;
        let square = |dx: f64, dy: f64| dx * dx + dy * dy;
        let branch = |node: u32, first_leaf: u32, leaves: u32| {
            let Node { low, high, first_index } = tree.nodes[node as usize];
            let larger = |a: f64, b: f64| if a > b { a } else { b };
            let gap = |axis: usize, at: f64| larger(larger(low[axis] - at, at - high[axis]), 0.0);
            Branch {
                key: (square(gap(0, x), gap(1, y)).to_bits(), first_index),
                node,
                first_leaf,
                leaves,
            }
        };

        let previous = self.slots[..self.found].iter().map(|&slot| slot as usize);
        let farthest =
            previous.map(|slot| square(tree.x[slot] - x, tree.y[slot] - y).to_bits()).max();
        let mut bound: Key = (farthest.unwrap_or(f64::INFINITY.to_bits()), u32::MAX);
        self.found = 0;
        let mut sorted = false;

        self.pending.push(branch(0, 0, (tree.x.len() / LEAF) as u32));
        while let Some(mut here) = self.pending.pop() {
            while here.leaves > 1 && here.key <= bound {
                let half = here.leaves / 2;
                let left = branch(here.node + 1, here.first_leaf, half);
                let right =
                    branch(here.node + 2 * half, here.first_leaf + half, here.leaves - half);
                let (near, far) = if left.key < right.key { (left, right) } else { (right, left) };
                if far.key <= bound {
                    self.pending.push(far);
                }
                here = near;
            }
            if here.key > bound {
                continue;
            }
            let start = here.first_leaf as usize * LEAF;
            let (xs, ys) = (&tree.x[start..start + LEAF], &tree.y[start..start + LEAF]);
            let (mut squares, mut within) = ([0.0; LEAF], 0u32);
            for i in 0..LEAF {
                squares[i] = square(xs[i] - x, ys[i] - y);
                within |= u32::from(squares[i] <= f64::from_bits(bound.0)) << i;
            }
            sorted &= within == 0;
            let (mut found, kept, slots) = (self.found, &mut self.squares[..], &mut self.slots[..]);
            while within != 0 {
                let i = within.trailing_zeros() as usize;
                (kept[found], slots[found]) = (squares[i], (start + i) as u32);
                found += 1;
                within &= within - 1;
            }
            self.found = found;
            if found > self.k + self.k / 2 {
                self.keep_nearest();
                let last = self.k - 1;
                bound = (self.squares[last].to_bits(), tree.index[self.slots[last] as usize]);
                sorted = true;
            }
        }
        if !sorted {
            self.keep_nearest();
        }
    }

    /// Sort the candidates, of which there are at least `k`, and drop all but `k`.
    #[inline(always)]
    fn keep_nearest(&mut self) {
        let found = std::mem::replace(&mut self.found, self.k);
        if found > COUNTED {
            return self.sort_by_comparison(found);
        }
        let (squares, slots) = (&self.squares[..COUNTED], &self.slots[..COUNTED]);
        let mut ranks = [0; COUNTED];
        const GROUP: usize = 2 * LANES;
        let groups =
            ranks.as_chunks_mut::<GROUP>().0.iter_mut().zip(squares.as_chunks::<GROUP>().0);
        for (ranks, group) in groups.take(found.div_ceil(GROUP)) {
            for &other in &squares[..found] {
                for i in 0..GROUP {
                    ranks[i] += usize::from(other < group[i]);
                }
            }
        }
        // Equal distances share a rank, which makes the ranks fall short of their full sum.
        let tied = ranks[..found].iter().sum::<usize>() != found * (found - 1) / 2;
        let (sorted_squares, sorted_slots) =
            (&mut self.spare.0[..COUNTED], &mut self.spare.1[..COUNTED]);
        if tied {
            let mut taken = [0u8; COUNTED];
            let index = |slot: u32| self.tree.index[slot as usize];
            for i in (0..found).filter(|&i| ranks[i] < self.k) {
                let mut at = ranks[i] + usize::from(taken[ranks[i]]);
                taken[ranks[i]] += 1;
                sorted_squares[at] = squares[i];
                while at > ranks[i] && index(sorted_slots[at - 1]) > index(slots[i]) {
                    sorted_slots[at] = sorted_slots[at - 1];
                    at -= 1;
                }
                sorted_slots[at] = slots[i];
            }
        } else {
            for i in 0..found {
                let rank = ranks[i] % COUNTED;
                (sorted_squares[rank], sorted_slots[rank]) = (squares[i], slots[i]);
            }
        }
        std::mem::swap(&mut self.squares, &mut self.spare.0);
        std::mem::swap(&mut self.slots, &mut self.spare.1);
    }

    fn sort_by_comparison(&mut self, found: usize) {
        let key = |i: usize| (self.squares[i].to_bits(), self.tree.index[self.slots[i] as usize]);
        self.sorting.clear();
        self.sorting.extend((0..found).map(|i| (key(i), self.slots[i])));
        self.sorting.sort();
        for (i, &((square, _), slot)) in self.sorting[..self.k].iter().enumerate() {
            (self.squares[i], self.slots[i]) = (f64::from_bits(square), slot);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equals_brute_force_among_ties() {
        let points: Vec<_> =
            (0..700).map(|i| [f64::from(i * 7 % 13), f64::from(i * i % 11)]).collect();
        let targets: Vec<_> =
            (0..60).map(|i| [f64::from(i) / 2.0 - 8.0, f64::from(i % 7)]).collect();
        let tree = KdTree::new(&points).unwrap();
        for k in [1, 5, 32, 200] {
            let (mut distance, mut index) = (vec![0.0; 60 * k], vec![0; 60 * k]);
            tree.query(&targets, k, &mut distance, &mut index).unwrap();
            for ([x, y], got) in targets.iter().zip(index.chunks(k)) {
                let mut order: Vec<i64> = (0..700).collect();
                order.sort_by_key(|&i| {
                    let [px, py] = points[i as usize];
                    ((px - x).powi(2) + (py - y).powi(2)).to_bits()
                });
                assert_eq!(got, &order[..k]);
            }
        }
    }

    #[test]
    fn pads_when_points_run_out() {
        let (mut distance, mut index) = ([0.0; 2], [0; 2]);
        let tree = KdTree::new(&[[3.0, 4.0]]).unwrap();
        tree.query(&[[0.0, 0.0]], 2, &mut distance, &mut index).unwrap();
        assert_eq!((distance, index), ([5.0, f64::INFINITY], [0, -1]));
    }

    #[test]
    fn refuses_nan() {
        assert!(KdTree::new(&[[0.0, f64::NAN]]).is_err());
    }
}
