"""Correlation structures. Each is defined once and serves fitting, power and simulation."""
