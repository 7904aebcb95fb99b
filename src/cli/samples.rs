//! The flags that say how samples are read, which `eval` and the commands that calibrate share.

use std::path::PathBuf;

use clap::Args;
use spc::{EvalOptions, Pruning};

use super::parsers::assignment;

#[derive(Args)]
#[command(next_help_heading = "Samples")]
pub struct SampleArgs {
    /// How many samples to draw from text or from a folder of images, at most [default: by the model's size]
    #[arg(long, value_name = "N")]
    samples: Option<usize>,
    /// Resize an image's shorter side to this, before its middle is cropped [default: just enough to cover the input]
    #[arg(long, value_name = "PIXELS")]
    image_resize: Option<usize>,
    /// Subtract this from pixels that run from 0 to 1: one number, or one for each channel
    #[arg(long, value_name = "R,G,B", value_delimiter = ',', value_parser = number)]
    image_mean: Option<Vec<f64>>,
    /// Then divide them by this
    #[arg(long, value_name = "R,G,B", value_delimiter = ',', value_parser = number)]
    image_std: Option<Vec<f64>>,
    /// Give the model pixels from 0 to 255
    #[arg(long)]
    image_raw: bool,
    /// Feed an output back to an input, as a streaming model's state. The samples are then consecutive frames
    #[arg(long, value_name = "OUTPUT=INPUT", value_parser = assignment)]
    state: Vec<(String, String)>,
    /// A text model's tokenizer.json [default: the one beside the model]
    #[arg(long, value_name = "FILE")]
    tokenizer: Option<PathBuf>,
    /// The tokens of the longest sample of text [default: 256, or as many as the model takes]
    #[arg(long, value_name = "N")]
    max_tokens: Option<usize>,
}

/// Parses one number of a list, which may have been pasted from Python with its brackets and spaces.
fn number(text: &str) -> Result<f64, &'static str> {
    text.trim_matches([' ', '[', ']', '(', ')']).parse().map_err(|_| "expected numbers with commas between them")
}

impl SampleArgs {
    pub fn options(&self) -> EvalOptions {
        let mut options = EvalOptions::default();
        options.text.tokenizer = self.tokenizer.clone();
        options.text.samples = self.samples;
        options.text.max_tokens = self.max_tokens;
        options.images.resize = self.image_resize;
        options.images.mean = self.image_mean.clone();
        options.images.std = self.image_std.clone();
        options.images.raw = self.image_raw;
        options.states = self.state.clone();
        options
    }

    pub fn set(&self, pruning: &mut Pruning) {
        let options = self.options();
        pruning.text = options.text;
        pruning.images = options.images;
        pruning.states = options.states;
    }
}
