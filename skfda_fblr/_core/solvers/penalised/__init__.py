"""Fits under the paper's three-term penalty.

Everything here works in coordinates where that penalty is elementwise: the sum of
``coef**2 * (prod(1 + penalty * roughness) - 1)``, with one factor per axis.
"""
