"""Estimators: state-space models, the filters that run on them, and the table of methods."""
