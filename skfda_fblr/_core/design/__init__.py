"""Axes, and what X and a coefficient look like on them."""
