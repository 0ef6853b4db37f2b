"""Terms together with the constraint of a curved manifold."""
