"""Bands, effects, diagnoses and the summary of a fitted model."""
