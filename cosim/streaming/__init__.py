"""IEEE C37.118.2 over TCP: serving a scenario, and estimating from a stream."""
