"""Sparse observations."""
