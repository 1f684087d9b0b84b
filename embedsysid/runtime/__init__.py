"""Running sensors over a source of samples: configuration, replay, fitting and outputs."""
