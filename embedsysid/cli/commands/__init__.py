"""A module for each command; `embedsysid.cli` says what one holds."""
