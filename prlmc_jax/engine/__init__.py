"""The compiled loop of one stage, and the kernels that it runs."""
