"""Simulated plants, for trying embedsysid without a real one."""
