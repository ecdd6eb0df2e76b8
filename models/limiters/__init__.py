"""Limiters of the excitation."""
