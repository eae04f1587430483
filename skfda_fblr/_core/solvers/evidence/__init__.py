"""Fits under Gaussian priors, tuned and averaged by their marginal likelihood."""
