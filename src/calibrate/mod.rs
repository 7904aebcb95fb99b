//! Runs a model on samples, to learn what each layer sees.
