"""Labelled datasets: many runs from one short spec."""
