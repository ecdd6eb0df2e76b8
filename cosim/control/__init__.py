"""Acting on estimates: controllers, and the linear analysis that they are designed from."""
