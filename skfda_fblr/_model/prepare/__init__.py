"""From what ``fit`` was given to the arrays that the core works on."""
