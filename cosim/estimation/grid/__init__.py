"""The whole-grid estimator: every device, load and voltage, from whichever channels there are."""
