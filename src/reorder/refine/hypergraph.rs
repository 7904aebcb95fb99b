//! Rows as vertices and columns as nets. A net costs one load in each tile that has a pin of it.

use crate::random::{Random, scramble};
use crate::reorder::lists::Lists;

pub(super) const NONE: u32 = u32::MAX;

/// Clusters are sought within runs of this many vertices at a time, which stay in the cache.
const SHUFFLED_RUN: usize = 256;
/// The pins that a vertex reads in search of a cluster, besides those that it is allowed for each of its nets.
const PINS_RATED: usize = 128;

pub(super) struct Hypergraph {
    /// Each net's vertices: two or more, since a net of one is never cut.
    pub pins: Lists,
    /// Each vertex's nets.
    pub nets: Lists,
    /// The columns that each net stands for.
    pub net_weights: Vec<u32>,
    /// The rows that each vertex stands for.
    pub weights: Vec<u32>,
}

impl Hypergraph {
    /// Has a vertex for each weight. `columns` lists vertices under other names, which `rename` maps to theirs or to
    /// [`NONE`]. Nets with the same pins become one, and the largest go if there would be more than `most_pins`.
    pub fn new(
        columns: &Lists,
        column_weight: impl Fn(usize) -> u32,
        rename: impl Fn(u32) -> u32,
        weights: Vec<u32>,
        most_pins: usize,
    ) -> Self {
        let mut pins = Lists::with_capacity(columns.len(), columns.items.len());
        let mut net_weights = Vec::new();
        // The last place stands for NONE, which every net has seen already.
        let mut seen_by = vec![NONE; weights.len() + 1];
        // Equal nets tend to be near each other, so a small table that forgets finds most of them.
        let mut recent = vec![(0, NONE); columns.len().next_power_of_two().min(1 << 15)];
        let mut net = Vec::new();
        for (id, column) in columns.iter().enumerate() {
            net.resize(net.len().max(column.len()), 0);
            seen_by[weights.len()] = id as u32;
            let mut size = 0;
            for &pin in column {
                let vertex = rename(pin).min(weights.len() as u32);
                net[size] = vertex;
                size += usize::from(std::mem::replace(&mut seen_by[vertex as usize], id as u32) != id as u32);
            }
            if size < 2 {
                continue;
            }
            let hash = net[..size].iter().fold(0u64, |sum, &pin| sum.wrapping_add(scramble(u64::from(pin) + 1)));
            let slot = hash as usize & (recent.len() - 1);
            match recent[slot] {
                (other, twin) if other == hash && twin != NONE => net_weights[twin as usize] += column_weight(id),
                _ => {
                    recent[slot] = (hash, net_weights.len() as u32);
                    net_weights.push(column_weight(id));
                    pins.items.extend_from_slice(&net[..size]);
                    pins.close();
                }
            }
        }
        if pins.items.len() > most_pins {
            (pins, net_weights) = smallest_nets(&pins, &net_weights, most_pins);
        }
        Self { nets: pins.transposed(weights.len()), pins, net_weights, weights }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// Merges or drops vertices: each becomes its label, of which there are `count`, unless that is [`NONE`].
    pub fn relabelled(&self, labels: &[u32], count: usize, most_pins: usize) -> Self {
        let mut weights = vec![0; count];
        for (&label, weight) in labels.iter().zip(&self.weights).filter(|(label, _)| **label != NONE) {
            weights[label as usize] += weight;
        }
        Self::new(&self.pins, |net| self.net_weights[net], |vertex| labels[vertex as usize], weights, most_pins)
    }

    /// Joins vertices that share small nets into clusters no heavier than `heaviest`. Returns each vertex's cluster,
    /// and how many there are. More `pins_per_net` find better clusters.
    pub fn clusters(&self, heaviest: u32, pins_per_net: usize, random: &mut Random) -> (Vec<u32>, usize) {
        let mut leaders: Vec<u32> = (0..self.len() as u32).collect();
        let mut visits = leaders.clone();
        for run in visits.chunks_mut(SHUFFLED_RUN) {
            random.shuffle_forwards(run);
        }
        let mut weights = self.weights.clone();
        let mut ratings = Ratings::new(self.len());
        let mut loner = None;
        for vertex in visits {
            let weight = self.weights[vertex as usize];
            if weights[vertex as usize] != weight {
                continue;
            }
            ratings.gather(self, vertex, &leaders, PINS_RATED + pins_per_net * self.nets[vertex].len(), random);
            let fits = |leader: u32| leader != vertex && weights[leader as usize] + weight <= heaviest;
            let leader = match self.nets[vertex] {
                // Vertices with no nets would otherwise keep the graph from shrinking.
                [] => Some(*loner.insert(loner.filter(|&loner| fits(loner)).unwrap_or(vertex))).filter(|&to| fits(to)),
                _ => ratings.take_best(|leader| fits(leader).then(|| weights[leader as usize])),
            };
            if let Some(leader) = leader {
                leaders[vertex as usize] = leader;
                weights[leader as usize] += weight;
            }
        }
        let mut labels = vec![NONE; self.len()];
        let mut count = 0;
        for leader in &mut leaders {
            let label = &mut labels[*leader as usize];
            if *label == NONE {
                *label = count;
                count += 1;
            }
            *leader = *label;
        }
        (leaders, count as usize)
    }
}

/// The nets with the fewest pins for their weight, up to `most_pins` in all. The others would be cut anyway.
fn smallest_nets(pins: &Lists, weights: &[u32], most_pins: usize) -> (Lists, Vec<u32>) {
    const CLASSES: usize = 256;
    let nets =
        || pins.iter().zip(weights).map(|(net, &weight)| (net, weight, (net.len() / weight as usize).min(CLASSES - 1)));
    let mut totals = [0; CLASSES];
    for (net, _, class) in nets() {
        totals[class] += net.len();
    }
    let mut room = most_pins;
    let allowed = totals.map(|total| {
        let taken = total.min(room);
        room -= taken;
        taken
    });
    // The class that fits only in part is thinned evenly, so that no region of the graph loses all its nets.
    let mut kept = Lists::with_capacity(0, most_pins);
    let mut kept_weights = Vec::new();
    let mut credit = [0; CLASSES];
    for (net, weight, class) in nets() {
        credit[class] += allowed[class];
        if credit[class] >= totals[class] {
            credit[class] -= totals[class];
            kept.push(net.iter().copied());
            kept_weights.push(weight);
        }
    }
    (kept, kept_weights)
}

/// How strongly one vertex is tied to each cluster.
struct Ratings {
    ties: Vec<f32>,
    /// The first `count` are the clusters with a tie.
    rated: Vec<u32>,
    count: usize,
    /// The vertex's nets, the small ones first.
    nets: Vec<u64>,
}

impl Ratings {
    fn new(vertices: usize) -> Self {
        Self { ties: vec![0.0; vertices], rated: vec![0; vertices + 1], count: 0, nets: Vec::new() }
    }

    /// Reads about `budget` pins, which keeps hubs from taking quadratic time.
    fn gather(&mut self, graph: &Hypergraph, vertex: u32, leaders: &[u32], budget: usize, random: &mut Random) {
        let mut total = 0;
        let salt = random.next() | 1;
        self.nets.clear();
        self.nets.extend(graph.nets[vertex].iter().take(budget).map(|&net| {
            let size = graph.pins[net].len();
            total += size;
            // Among nets of about one size the order is random, or a mesh's would all lie to one side.
            u64::from(size.ilog2()) << 56 | (u64::from(net).wrapping_mul(salt) >> 40) << 32 | u64::from(net)
        }));
        if total > budget {
            self.nets.sort_unstable();
        }
        let mut read = 0;
        let mut count = 0;
        for net in self.nets.iter().map(|&key| key as u32) {
            let mut pins = &graph.pins[net];
            let tie = graph.net_weights[net as usize] as f32 / (pins.len() - 1) as f32;
            if let Some(spare @ 1..) = pins.len().checked_sub(budget / 2) {
                pins = &pins[random.below(spare + 1)..][..budget / 2];
            }
            for &pin in pins {
                let leader = leaders[pin as usize];
                self.rated[count] = leader;
                count += usize::from(self.ties[leader as usize] == 0.0);
                self.ties[leader as usize] += tie;
            }
            read += pins.len();
            if read >= budget {
                break;
            }
        }
        self.count = count;
    }

    /// The cluster with the strongest tie for its weight, of those that have one. It clears the ratings.
    fn take_best(&mut self, weight_of: impl Fn(u32) -> Option<u32>) -> Option<u32> {
        let mut best = (0.0, None);
        for &leader in &self.rated[..self.count] {
            let tie = std::mem::take(&mut self.ties[leader as usize]);
            let rating = weight_of(leader).map_or(0.0, |weight| tie / weight as f32);
            if rating > best.0 {
                best = (rating, Some(leader));
            }
        }
        best.1
    }
}
