"""The public estimators, a module each, and the model file."""
