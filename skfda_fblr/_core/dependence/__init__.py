"""The residuals' covariance: groups, times and places."""
