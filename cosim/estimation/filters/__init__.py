"""Filters. They know no power systems and run on any model that fits them."""
