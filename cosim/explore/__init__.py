"""The live page of `cosim explore`."""
