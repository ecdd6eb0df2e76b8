"""Loads that take over a share of the load at their bus."""
