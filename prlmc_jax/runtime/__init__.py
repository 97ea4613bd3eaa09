"""What is not statistics: array helpers, the compile cache, memory, threads and checks."""
