"""Offline fitting on NumPy."""
