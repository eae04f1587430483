"""The scikit-learn estimators: check parameters, call down, wrap results as FData."""
