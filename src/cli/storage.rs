//! The options of `pack` that shape a storage format.

use std::path::PathBuf;

use clap::Args;
use spc::{Coloring, PackOptions, TileOrder};

use super::args::{one_of, two_numbers};

#[derive(Args)]
#[command(next_help_heading = "Storage")]
pub struct Storage {
    /// sorpack: the side of a tile [default: 4]. bft: the rows of a tile [default: 64]
    #[arg(long, value_name = "N")]
    tile: Option<usize>,
    /// sorpack: how a tile's rows are ordered [default: paper]
    #[arg(long, value_parser = one_of(TileOrder::ALL))]
    order: Option<TileOrder>,
    /// sorpack: also pack this matrix of K rows, and report the share of products that merge
    #[arg(long, value_name = "FILE")]
    activations: Option<PathBuf>,
    /// spsa: the rows and columns of a block [default: 256x8]
    #[arg(long, value_name = "RxC", value_parser = two_numbers)]
    block: Option<(usize, usize)>,
    /// spsa: the most rows that may share a packed row [default: any number]
    #[arg(long, value_name = "G")]
    threshold: Option<usize>,
    /// spsa: how rows are grouped [default: best]
    #[arg(long, value_parser = one_of(Coloring::ALL))]
    coloring: Option<Coloring>,
    /// spsa: how many slashes the engine can jump [default: 4]
    #[arg(long, value_name = "N")]
    max_flow: Option<usize>,
}

impl Storage {
    pub fn options(self) -> PackOptions {
        let mut options = PackOptions::default();
        (options.tile, options.order, options.activations) = (self.tile, self.order, self.activations);
        (options.block, options.threshold) = (self.block, self.threshold);
        (options.coloring, options.max_flow) = (self.coloring, self.max_flow);
        options
    }
}
