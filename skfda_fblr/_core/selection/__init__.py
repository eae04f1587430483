"""The list of candidates, and the step that weighs them."""
