"""A fitted model, which joins a subspace and a restorer, and its file."""
