"""Maps from N(0, I) to the user's parameters. Nothing here fits one."""
