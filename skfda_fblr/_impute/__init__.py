"""The imputer: the transformer, its input and its numerics."""
