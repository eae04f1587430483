"""The residuals' covariance: independent noise, plus a list of components."""
