"""Compensators and tap changers."""
