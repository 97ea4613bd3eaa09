"""Bridges to the optional extras. Each module is imported only when it is used."""
