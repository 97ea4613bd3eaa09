"""Experiments on the paper's claims. `python -m benchmarks.theory` draws docs/experiments.md."""
