"""A model file to controller source. `description` says what to compute; `c` and `st` write it."""
