"""Choosing where PMUs go."""
