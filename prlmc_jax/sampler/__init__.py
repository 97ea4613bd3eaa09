"""One round of all chains, and how it is tuned."""
