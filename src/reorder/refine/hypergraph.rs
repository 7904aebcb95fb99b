//! The hypergraph that bisection cuts: rows are its vertices, and each column is a *net* that joins the rows which
//! use it, its *pins*. A net costs one load in each tile that has a pin of it.
//!
//! Vertices and nets have weights, so that one can stand for several when the graph is made coarser.

use crate::matrix::Lists;
use crate::random::scramble;

/// The label of a vertex that is left out.
pub(super) const DROPPED: u32 = u32::MAX;
/// A limit on the pins that keeps every net.
pub(super) const ALL_PINS: usize = usize::MAX;

/// The most nets that [`RecentNets`] remembers. Tuned.
const MOST_RECENT_NETS: usize = 1 << 15;
/// Nets are ranked by their pins for each unit of weight, and all from this many up rank alike.
const NET_CLASSES: usize = 256;

pub(super) struct Hypergraph {
    /// Each net's vertices: two or more, since a net of one is never cut.
    pub pins: Lists,
    /// Each vertex's nets.
    pub nets: Lists,
    /// For each net, how many columns it stands for.
    pub net_weights: Vec<u32>,
    /// For each vertex, how many rows it stands for.
    pub weights: Vec<u32>,
}

impl Hypergraph {
    /// The hypergraph of a matrix with `rows` rows. `columns` lists the rows of each column.
    pub fn of_columns(columns: &Lists, rows: usize) -> Self {
        Self::new(columns, |_| 1, |row| row, vec![1; rows], ALL_PINS)
    }

    /// Merges or drops vertices: each becomes its label, of which there are `count`, unless that is [`DROPPED`].
    ///
    /// The largest nets are left out if there would be more than `most_pins` pins.
    pub fn relabelled(&self, labels: &[u32], count: usize, most_pins: usize) -> Self {
        let mut weights = vec![0; count];
        for (&label, weight) in labels.iter().zip(&self.weights) {
            if label != DROPPED {
                weights[label as usize] += weight;
            }
        }
        Self::new(&self.pins, |net| self.net_weights[net], |vertex| labels[vertex as usize], weights, most_pins)
    }

    /// Builds a graph with a vertex for each of `weights`, from `old_nets` whose pins `label_of` maps to those vertices
    /// or to [`DROPPED`]. Nets with the same pins become one, as far as that is cheap to notice.
    fn new(
        old_nets: &Lists,
        weight_of: impl Fn(usize) -> u32,
        label_of: impl Fn(u32) -> u32,
        weights: Vec<u32>,
        most_pins: usize,
    ) -> Self {
        let vertices = weights.len();
        let mut pins = Lists::with_capacity(old_nets.len(), old_nets.items.len());
        let mut net_weights = Vec::new();
        let mut recent = RecentNets::new(old_nets.len());
        // For each vertex, the last net that had it. One more place stands for all dropped vertices.
        let mut last_nets = vec![u32::MAX; vertices + 1];
        let mut net = Vec::new();
        for (id, old_pins) in old_nets.iter().enumerate() {
            // Every pin is written, and `size` advances only past a new one. A dropped one never counts as new.
            net.resize(net.len().max(old_pins.len()), 0);
            last_nets[vertices] = id as u32;
            let mut size = 0;
            for &pin in old_pins {
                let vertex = label_of(pin).min(vertices as u32);
                net[size] = vertex;
                let last_net = &mut last_nets[vertex as usize];
                size += usize::from(*last_net != id as u32);
                *last_net = id as u32;
            }
            if size < 2 {
                continue;
            }
            if let Some(twin) = recent.find_or_insert(&net[..size], net_weights.len() as u32) {
                net_weights[twin as usize] += weight_of(id);
            } else {
                net_weights.push(weight_of(id));
                pins.push_slice(&net[..size]);
            }
        }
        if pins.items.len() > most_pins {
            (pins, net_weights) = smallest_nets(&pins, &net_weights, most_pins);
        }
        Self { nets: pins.transposed(vertices), pins, net_weights, weights }
    }

    /// The number of vertices.
    pub fn len(&self) -> usize {
        self.weights.len()
    }
}

/// Finds nets with the same pins. They tend to be near each other, so a small table that forgets finds most of them.
struct RecentNets {
    /// The hash and the number of the last net that fell in each slot. The length is a power of two.
    slots: Vec<(u64, u32)>,
}

impl RecentNets {
    const EMPTY: u32 = u32::MAX;

    fn new(nets: usize) -> Self {
        Self { slots: vec![(0, Self::EMPTY); nets.next_power_of_two().min(MOST_RECENT_NETS)] }
    }

    /// The number of a recent net with these `pins`, in any order. If there is none, they are remembered as `number`.
    ///
    /// Only hashes are compared, since a false match can do no more than make a cut a little worse.
    #[inline]
    fn find_or_insert(&mut self, pins: &[u32], number: u32) -> Option<u32> {
        let hash = pins.iter().fold(0u64, |sum, &pin| sum.wrapping_add(scramble(u64::from(pin) + 1)));
        let slot = hash as usize & (self.slots.len() - 1);
        let (known_hash, known_number) = self.slots[slot];
        if known_hash == hash && known_number != Self::EMPTY {
            return Some(known_number);
        }
        self.slots[slot] = (hash, number);
        None
    }
}

/// The nets with the fewest pins for their weight, about `most_pins` in all, and their weights. The others would be
/// cut anyway.
fn smallest_nets(pins: &Lists, weights: &[u32], most_pins: usize) -> (Lists, Vec<u32>) {
    let class_of = |net: &[u32], weight: u32| (net.len() / weight as usize).min(NET_CLASSES - 1);
    let mut class_pins = [0; NET_CLASSES];
    for (net, &weight) in pins.iter().zip(weights) {
        class_pins[class_of(net, weight)] += net.len();
    }
    let mut allowed_pins = [0; NET_CLASSES];
    let mut room = most_pins;
    for class in 0..NET_CLASSES {
        allowed_pins[class] = class_pins[class].min(room);
        room -= allowed_pins[class];
    }

    // The class that fits only in part is thinned evenly, so that no region of the graph loses all its nets. Each net
    // earns its class the share that is allowed, and one is kept whenever those add up to a whole.
    let mut kept = Lists::with_capacity(0, most_pins);
    let mut kept_weights = Vec::new();
    let mut credit = [0; NET_CLASSES];
    for (net, &weight) in pins.iter().zip(weights) {
        let class = class_of(net, weight);
        credit[class] += allowed_pins[class];
        if credit[class] >= class_pins[class] {
            credit[class] -= class_pins[class];
            kept.push_slice(net);
            kept_weights.push(weight);
        }
    }
    (kept, kept_weights)
}
