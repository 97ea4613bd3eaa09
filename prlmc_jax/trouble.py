class SamplingWarning(UserWarning):
    """The draws may be wrong, or fewer than asked for. The message gives cause and remedy."""
