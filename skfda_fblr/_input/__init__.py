"""Turn what users pass into checked arrays, grids and weights."""
