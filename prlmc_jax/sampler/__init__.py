"""The kernels, and their rounds. They know no model, and run in NumPy or compiled."""
