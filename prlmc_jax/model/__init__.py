"""The user's function and pytree as a checked, flat, batched potential."""
