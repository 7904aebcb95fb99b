//! Joins the vertices of a hypergraph into small clusters, which become the vertices of a coarser one.
//!
//! Vertices are visited in a random order, and each that is still alone joins the cluster that it is most strongly
//! tied to. A net ties its pins by its weight over the number of its other pins, so small nets count most. A cluster
//! is known by its *leader*, the vertex that the others joined.

use super::hypergraph::Hypergraph;
use crate::random::Random;

/// The order is random only within runs of this many vertices, which stay in the cache.
const SHUFFLED_RUN: usize = 256;
/// The pins that a vertex reads in search of a cluster, besides those that it is allowed for each of its nets. Tuned.
const PINS_RATED: usize = 128;

/// A partition of a graph's vertices.
pub(super) struct Clusters {
    /// For each vertex, the number of its cluster.
    pub labels: Vec<u32>,
    pub count: usize,
}

impl Clusters {
    /// Finds clusters no heavier than `heaviest`. More `pins_per_net` take longer, and find better ones.
    pub fn find(graph: &Hypergraph, heaviest: u32, pins_per_net: usize, random: &mut Random) -> Self {
        let mut leaders: Vec<u32> = (0..graph.len() as u32).collect();
        let mut visits = leaders.clone();
        for run in visits.chunks_mut(SHUFFLED_RUN) {
            random.shuffle_forwards(run);
        }
        let mut cluster_weights = graph.weights.clone();
        let mut ties = ClusterTies::new(graph.len());
        // Vertices with no nets would keep the graph from shrinking, so they join each other, under this leader.
        let mut netless_leader = None;
        for vertex in visits {
            let weight = graph.weights[vertex as usize];
            let has_followers = cluster_weights[vertex as usize] != weight;
            if has_followers {
                continue;
            }
            let nets = graph.nets[vertex].len();
            ties.gather(graph, vertex, &leaders, PINS_RATED + pins_per_net * nets, random);
            let fits = |leader: u32| leader != vertex && cluster_weights[leader as usize] + weight <= heaviest;
            let leader = if nets > 0 {
                ties.take_best(&cluster_weights, fits)
            } else if netless_leader.is_some_and(fits) {
                netless_leader
            } else {
                netless_leader = Some(vertex);
                None
            };
            if let Some(leader) = leader {
                leaders[vertex as usize] = leader;
                cluster_weights[leader as usize] += weight;
            }
        }
        Self::from_leaders(leaders)
    }

    /// Numbers the clusters in the order of their first vertices. `labels` comes with each vertex's leader.
    fn from_leaders(mut labels: Vec<u32>) -> Self {
        const UNNUMBERED: u32 = u32::MAX;
        let mut numbers = vec![UNNUMBERED; labels.len()];
        let mut count = 0;
        for label in &mut labels {
            let number = &mut numbers[*label as usize];
            if *number == UNNUMBERED {
                *number = count;
                count += 1;
            }
            *label = *number;
        }
        Self { labels, count: count as usize }
    }
}

/// How strongly one vertex is tied to each cluster.
struct ClusterTies {
    /// For each leader, the strength of the tie. It is all zeros between vertices.
    strengths: Vec<f32>,
    /// The first `count` are the leaders that have a tie.
    tied: Vec<u32>,
    count: usize,
    /// The vertex's nets, each as a [`net_key`].
    net_keys: Vec<u64>,
}

/// A key that sorts small nets first, and has the net's number in its low half.
///
/// Among nets of about one size the order is random, by `salt`, or a mesh's would all lie to one side.
#[inline]
fn net_key(net: u32, size: usize, salt: u64) -> u64 {
    let size_class = u64::from(size.ilog2());
    let random_24_bits = u64::from(net).wrapping_mul(salt) >> 40;
    size_class << 56 | random_24_bits << 32 | u64::from(net)
}

impl ClusterTies {
    fn new(vertices: usize) -> Self {
        Self { strengths: vec![0.0; vertices], tied: vec![0; vertices + 1], count: 0, net_keys: Vec::new() }
    }

    /// Adds up the ties of `vertex`. It reads about `budget` pins, which keeps hubs from taking quadratic time.
    fn gather(&mut self, graph: &Hypergraph, vertex: u32, leaders: &[u32], budget: usize, random: &mut Random) {
        let salt = random.next() | 1;
        let mut total_pins = 0;
        self.net_keys.clear();
        self.net_keys.extend(graph.nets[vertex].iter().take(budget).map(|&net| {
            let size = graph.pins[net].len();
            total_pins += size;
            net_key(net, size, salt)
        }));
        // The order matters only if some nets will not be read.
        if total_pins > budget {
            self.net_keys.sort_unstable();
        }

        let most_per_net = budget / 2;
        let mut pins_read = 0;
        let mut count = 0;
        for &key in &self.net_keys {
            let net = key as u32;
            let mut pins = &graph.pins[net];
            let strength = graph.net_weights[net as usize] as f32 / (pins.len() - 1) as f32;
            if pins.len() > most_per_net {
                let start = random.below(pins.len() - most_per_net + 1);
                pins = &pins[start..][..most_per_net];
            }
            for &pin in pins {
                // Every leader is written, and `count` advances only past a new one, which saves a branch.
                let leader = leaders[pin as usize];
                self.tied[count] = leader;
                count += usize::from(self.strengths[leader as usize] == 0.0);
                self.strengths[leader as usize] += strength;
            }
            pins_read += pins.len();
            if pins_read >= budget {
                break;
            }
        }
        self.count = count;
    }

    /// The leader with the strongest tie for its cluster's weight, of those that `fits` accepts. It clears the ties.
    fn take_best(&mut self, cluster_weights: &[u32], fits: impl Fn(u32) -> bool) -> Option<u32> {
        let mut best = None;
        let mut best_rating = 0.0;
        for &leader in &self.tied[..self.count] {
            let strength = std::mem::take(&mut self.strengths[leader as usize]);
            let rating = if fits(leader) { strength / cluster_weights[leader as usize] as f32 } else { 0.0 };
            if rating > best_rating {
                best = Some(leader);
                best_rating = rating;
            }
        }
        best
    }
}
