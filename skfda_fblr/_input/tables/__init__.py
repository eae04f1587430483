"""Long tables to surfaces, for ``surfaces_from_frame``."""
