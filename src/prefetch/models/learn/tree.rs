//! The shape that both kinds of tree share: binary splits on one feature, and a bounded number of leaves.

#[derive(Clone, Copy, Debug)]
enum Node {
    Leaf(u16),
    /// Values below the threshold go to node `below`, and the rest to the node after it.
    Split {
        feature: u8,
        threshold: u8,
        below: u16,
    },
}

/// A way to divide a leaf, and what is known of each side: below the threshold, and from it up.
pub struct Split<S> {
    pub feature: u8,
    pub threshold: u8,
    pub sides: [S; 2],
}

#[derive(Debug)]
pub struct Tree<L> {
    nodes: Vec<Node>,
    leaves: Vec<L>,
    max_leaves: usize,
}

impl<L> Tree<L> {
    pub fn new(root: L, max_leaves: usize) -> Self {
        Self {
            nodes: vec![Node::Leaf(0)],
            leaves: vec![root],
            max_leaves,
        }
    }

    pub fn leaf(&self, features: &[u8]) -> &L {
        &self.leaves[self.find(features).1]
    }

    pub fn leaf_mut(&mut self, features: &[u8]) -> &mut L {
        let (_, leaf) = self.find(features);
        &mut self.leaves[leaf]
    }

    pub fn is_full(&self) -> bool {
        self.leaves.len() >= self.max_leaves
    }

    /// Replaces the leaf that `features` reach with a split.
    pub fn split<S>(&mut self, features: &[u8], split: Split<S>, new_leaf: impl FnMut(S) -> L) {
        let ((node, leaf), [below, above]) = (self.find(features), split.sides.map(new_leaf));
        self.nodes[node] = Node::Split {
            feature: split.feature,
            threshold: split.threshold,
            below: self.nodes.len() as u16,
        };
        let children = [leaf, self.leaves.len()].map(|leaf| Node::Leaf(leaf as u16));
        self.nodes.extend(children);
        self.leaves[leaf] = below;
        self.leaves.reserve_exact(1);
        self.leaves.push(above);
    }

    pub fn memory(&self) -> usize {
        self.nodes.capacity() * size_of::<Node>() + self.leaves.capacity() * size_of::<L>()
    }

    fn find(&self, features: &[u8]) -> (usize, usize) {
        let mut node = 0;
        loop {
            match self.nodes[node] {
                Node::Leaf(leaf) => return (node, usize::from(leaf)),
                Node::Split {
                    feature,
                    threshold,
                    below,
                } => {
                    node = usize::from(below)
                        + usize::from(features[usize::from(feature)] >= threshold);
                }
            }
        }
    }
}

/// With probability `1 - delta`, the mean of `n` samples that span `range` is within this of the true mean.
pub fn hoeffding_bound(range: f32, delta: f32, n: f32) -> f32 {
    range * ((1.0 / delta).ln() / (2.0 * n)).sqrt()
}

/// The candidate of highest merit, with that merit and the runner-up's.
pub fn best_two<T>(candidates: impl Iterator<Item = (f32, T)>) -> Option<(T, f32, f32)> {
    candidates.fold(None, |best, (merit, candidate)| match best {
        Some((held, first, second)) if merit <= first => Some((held, first, merit.max(second))),
        Some((_, first, _)) => Some((candidate, merit, first)),
        None => Some((candidate, merit, 0.0)),
    })
}
