"""What the user gets: diagnostics, warnings, files and plots."""
