"""Whether p-values and bands hold in real studies."""
