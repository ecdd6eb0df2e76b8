"""Measurement: channels, noise, and the frames that estimators receive."""
