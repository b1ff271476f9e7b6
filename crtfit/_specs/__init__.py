"""Spec files: an analysis, a power calculation or a simulation study, stated in TOML."""
