"""Signs, in the data or the names, that a column means something else than the formula takes it for.

Each gives a warning that names the cure. None changes what is fitted.
"""
