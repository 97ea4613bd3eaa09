"""Fit a normalising flow to points that the chains have visited, where no other map will do."""
