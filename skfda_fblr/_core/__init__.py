"""The numerics, on plain arrays. Nothing here imports beyond NumPy and SciPy."""
