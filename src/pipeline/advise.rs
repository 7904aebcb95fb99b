//! `advise`: compares formats, targets and dataflows for an input.
