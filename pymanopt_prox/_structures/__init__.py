"""What proximal steps find, each with its kinks and its preconditioner."""
