"""The streaming algorithms: fixed buffers, and no GIL on the per-sample path."""
