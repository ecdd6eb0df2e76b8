"""The `robust` method: for each machine, a small bank of Kalman filters, one for each account of the data."""
