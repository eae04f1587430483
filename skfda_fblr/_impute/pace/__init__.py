"""Conditional expectation of surfaces whose rows are seen at a few points each.

Throughout, ``s`` places a row and ``t`` runs along it, the sparse axis. A *curve* is
one row of one sample. The model is a Gaussian process with separable covariance::

    x(s, t) = mean(s, t) + z(s, t) + noise(s, t),
    cov(z(s, t), z(s', t')) = A(s, s') K(t, t'),    var(noise(s, t)) = sigma²(s).

``process`` holds a fitted model. ``fit`` estimates one, and calls on ``mean``,
``row_kernel`` (K) and ``separable`` (A, then all factors together). ``joint`` and its
``solvers`` complete samples, and ``pooled`` does so as the paper does. ``blocks``
arranges curves in stacks for NumPy.
"""
