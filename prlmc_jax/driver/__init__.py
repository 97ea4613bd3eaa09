"""The loop around the sampler: requests, starts, stopping and progress."""
