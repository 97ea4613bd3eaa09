"""The Stan programs of posteriordb, sampled by this library and by Stan's own NUTS."""
