//! Finds the nearest points of sixteen targets in one walk through a KD-tree.
//!
//! That pays if the targets lie close together. Points are ordered by a key: the leading 32 bits of
//! the squared distance, and then the index. So no target's answer depends on the others.

use crate::kdtree::{KdTree, LEAF};
use crate::simd::{SINGLES, keep_lanes};

/// Keys are positive floats, which sort as their bits do, in one instruction.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Keys([f64; SINGLES]);

const INDEX: u64 = u32::MAX as u64;

impl Keys {
    /// The index of a target's point, unless the points ran out.
    #[inline(always)]
    pub fn index(&self, lane: usize) -> Option<usize> {
        (self.0[lane] < f64::INFINITY).then_some((self.0[lane].to_bits() & INDEX) as usize)
    }

    /// The keys of a box, or of a point if its corners coincide.
    #[inline(always)]
    fn of(offsets: impl Fn(usize) -> [f64; 2], index: u32) -> Self {
        let mut keys = [0.0; SINGLES];
        for (lane, key) in keys.iter_mut().enumerate() {
            let [dx, dy] = offsets(lane);
            *key = f64::from_bits((dx * dx + dy * dy).to_bits() & !INDEX | u64::from(index));
        }
        Self(keys)
    }

    #[inline(always)]
    fn any_before(&self, other: &Self) -> bool {
        let mut any = false;
        for lane in 0..SINGLES {
            any |= self.0[lane] < other.0[lane];
        }
        any
    }
}

#[derive(Clone, Copy)]
struct Branch {
    node: usize,
    first_leaf: usize,
    leaves: usize,
}

pub(crate) struct Abreast<'a> {
    tree: &'a KdTree,
    nearest: Vec<Keys>,
    pending: Vec<Branch>,
}

impl<'a> Abreast<'a> {
    pub fn new(tree: &'a KdTree, k: usize) -> Self {
        Self { tree, nearest: vec![Keys([0.0; SINGLES]); k], pending: Vec::new() }
    }

    /// The `k` nearest points of the targets at `x` and `y`, nearest first.
    #[inline(always)]
    pub fn nearest(&mut self, x: &[f64; SINGLES], y: &[f64; SINGLES]) -> &[Keys] {
        let (tree, last) = (self.tree, self.nearest.len() - 1);
        let larger = |a: f64, b: f64| if a > b { a } else { b };
        let gaps = |node: usize, lane: usize| {
            let (low, high) = (tree.nodes[node].low, tree.nodes[node].high);
            let gap = |axis: usize, at: f64| larger(larger(low[axis] - at, at - high[axis]), 0.0);
            [gap(0, x[lane]), gap(1, y[lane])]
        };
        let from_middle = |node: usize| {
            let [dx, dy] = gaps(node, SINGLES / 2);
            dx * dx + dy * dy
        };

        self.nearest.fill(Keys([f64::INFINITY; SINGLES]));
        if !tree.is_empty() {
            self.pending.push(Branch { node: 0, first_leaf: 0, leaves: tree.x.len() / LEAF });
        }
        while let Some(mut here) = self.pending.pop() {
            if !Keys::of(|lane| gaps(here.node, lane), 0).any_before(&self.nearest[last]) {
                continue;
            }
            if here.leaves == 1 {
                self.visit(here.first_leaf, x, y);
                continue;
            }
            let half = here.leaves / 2;
            let mut other = Branch {
                node: here.node + 2 * half,
                first_leaf: here.first_leaf + half,
                leaves: here.leaves - half,
            };
            (here.node, here.leaves) = (here.node + 1, half);
            if from_middle(other.node) < from_middle(here.node) {
                std::mem::swap(&mut here, &mut other);
            }
            self.pending.extend([other, here]);
        }
        &self.nearest
    }

    /// Sort a leaf's points into those that each target has so far.
    #[inline(always)]
    fn visit(&mut self, leaf: usize, x: &[f64; SINGLES], y: &[f64; SINGLES]) {
        let (tree, last) = (self.tree, self.nearest.len() - 1);
        for slot in leaf * LEAF..tree.len().min((leaf + 1) * LEAF) {
            let point = [tree.x[slot], tree.y[slot]];
            let mut keys =
                Keys::of(|lane| [point[0] - x[lane], point[1] - y[lane]], tree.index[slot]);
            if keys.any_before(&self.nearest[last]) {
                for Keys(kept) in &mut self.nearest {
                    keep_lanes();
                    let (old, new) = (*kept, keys.0);
                    for lane in 0..SINGLES {
                        kept[lane] = if new[lane] < old[lane] { new[lane] } else { old[lane] };
                        keys.0[lane] = if new[lane] > old[lane] { new[lane] } else { old[lane] };
                    }
                }
            }
        }
    }
}
