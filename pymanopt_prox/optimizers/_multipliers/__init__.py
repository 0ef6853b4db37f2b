"""The method of multipliers; `optimizer` has the algorithm."""
