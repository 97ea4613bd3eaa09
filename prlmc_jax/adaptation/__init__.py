"""From a stage's statistics and points to the tuning of the next."""
