"""Seconds beside a peer's, or beside the gradients alone: `python -m benchmarks.speed`."""
