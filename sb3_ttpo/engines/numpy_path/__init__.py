"""A standard ``MlpPolicy`` in NumPy: the results of torch, several times sooner."""
