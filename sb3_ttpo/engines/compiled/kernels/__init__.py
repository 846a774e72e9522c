"""The compiled functions. Importing this folder imports Numba, so it is imported only when an engine is built."""
