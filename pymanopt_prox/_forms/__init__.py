"""The two forms in which optimizers take a problem: with a prox, or split up."""
