"""The `robust` estimator: a bank of adaptive filters for each machine, with the network's parity as a check."""
