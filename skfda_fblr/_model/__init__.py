"""A model, by stage: ``prepare``, ``fit``, ``fitted`` and ``report``."""
