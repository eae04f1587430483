"""Fits of one candidate: by evidence, or under the paper's penalty."""
