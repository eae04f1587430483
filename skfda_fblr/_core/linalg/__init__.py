"""Tensors, ridge regression, splines and quadrature."""
