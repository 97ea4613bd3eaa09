"""The mathematics of the paper. It knows no model."""
