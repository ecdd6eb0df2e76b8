"""The engines that produce true trajectories."""
