"""Benchmarks against peers, and the calibration study. Run them from the project's root."""
