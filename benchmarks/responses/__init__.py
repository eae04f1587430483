"""Survival, proportions, and a curve as the response."""
