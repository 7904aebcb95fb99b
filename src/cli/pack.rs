//! The flags of `pack`, most of which shape a storage format, and its call of the library.

use std::path::PathBuf;

use clap::Args;
use spc::{Axis, Coloring, ColumnCut, EllWidth, Format, IndexWidth, PackOptions, Padding, TileOrder};

use super::Failure;
use super::build::BuildArgs;
use super::invocation::Invocation;
use super::parsers::{one_of, two_numbers};

#[derive(Args)]
pub struct PackArgs {
    /// The storage format
    #[arg(long, value_parser = one_of(Format::ALL), default_value = "nm")]
    format: Format,
    #[command(flatten)]
    build: BuildArgs,
    #[command(flatten)]
    storage: StorageArgs,
}

impl PackArgs {
    pub fn run(self, invocation: Invocation) -> Result<(), Failure> {
        let options = self.build.options(&invocation.common);
        let weights = invocation.open(&self.build.input)?;
        let report = spc::pack(weights, self.format, &self.storage.options(), &options, &self.build.output)?;
        invocation.finish(&report)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Storage")]
struct StorageArgs {
    /// sorpack, bcsx, dcsc: the side of a tile [default: 4, 64 and 16384]. bft: the rows of a tile [default: 64]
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
    /// csr, csc, coo: the bits of an index [default: 32]
    #[arg(long, value_name = "BITS", value_parser = one_of(IndexWidth::ALL))]
    index_width: Option<IndexWidth>,
    /// ell, bcsx: what a line is. Their engines take the left operand by columns [default: rows]
    #[arg(long, value_parser = one_of(Axis::ALL))]
    axis: Option<Axis>,
    /// ell: a number of planes, or a rule: paper, smallest or longest [default: paper]
    #[arg(long, value_name = "N|RULE")]
    width: Option<EllWidth>,
    /// scg, bcsx: the elements of a vector [default: 8, and what 128 bits hold]
    #[arg(long, value_name = "N")]
    lanes: Option<usize>,
    /// scg: store the longest rows first, under a row map, for less padding
    #[arg(long)]
    sort_rows: bool,
    /// c2sr: the memory channels [default: 8]
    #[arg(long, value_name = "N")]
    channels: Option<usize>,
    /// c2sr: the entries that lie in one channel before the addresses pass to the next [default: 8]
    #[arg(long, value_name = "N")]
    interleave: Option<usize>,
    /// c2sr: write a file for each channel, and no interleaved image
    #[arg(long)]
    per_channel: bool,
    /// bcsx: what is filled up to whole vectors [default: line]
    #[arg(long, value_parser = one_of(Padding::ALL))]
    padding: Option<Padding>,
    /// dcsc: store each block as triples, the way its engine reads the right operand
    #[arg(long)]
    triples: bool,
    /// hpn: the groups of rows and the parts of each [default: 8x2 if rows are very uneven, else 16x1]
    #[arg(long, value_name = "RxS", value_parser = two_numbers)]
    shards: Option<(usize, usize)>,
    /// hpn: how columns are shared among the parts [default: ranges]
    #[arg(long, value_parser = one_of(ColumnCut::ALL))]
    cut: Option<ColumnCut>,
}

impl StorageArgs {
    fn options(self) -> PackOptions {
        let mut options = PackOptions::default();
        options.tile = self.tile;
        options.order = self.order;
        options.activations = self.activations;
        options.block = self.block;
        options.threshold = self.threshold;
        options.coloring = self.coloring;
        options.max_flow = self.max_flow;
        options.index_width = self.index_width;
        options.axis = self.axis;
        options.width = self.width;
        options.lanes = self.lanes;
        options.sort_rows = self.sort_rows;
        options.padding = self.padding;
        options.channels = self.channels;
        options.interleave = self.interleave;
        options.per_channel = self.per_channel;
        options.triples = self.triples;
        options.shards = self.shards;
        options.cut = self.cut;
        options
    }
}
