"""Inference from an `Estimate`, whichever estimator made it."""
