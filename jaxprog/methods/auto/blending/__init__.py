"""A blend of candidates, weighted by cross-validation: what `Auto` fits when it is given some."""
