"""Measures the tails of the calibrated methods beside the laws that `plan` assumes."""
