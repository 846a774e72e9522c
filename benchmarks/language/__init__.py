"""The paper's language-model experiments, for any model and data: ``python -m benchmarks.language --help``."""
