"""The public classes: they check parameters, and call down."""
