"""Conditional expectation of surfaces whose rows are seen at a few points each.

Throughout, ``s`` places a row and ``t`` runs along it, the sparse axis.
"""
