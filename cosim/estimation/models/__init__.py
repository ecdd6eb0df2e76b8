"""State-space models. They know power systems and evaluate many points in one call."""
