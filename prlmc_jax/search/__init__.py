"""Find where the mass is, before any sampling."""
