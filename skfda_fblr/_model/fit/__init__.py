"""One call of ``fit``; start reading at ``fitting``."""
