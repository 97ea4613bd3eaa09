"""The decisions of warm-up: plain Python from one `State` to the next."""
