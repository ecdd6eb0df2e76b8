"""The estimators' models as plain functions of an array, for filters that are written elsewhere."""
