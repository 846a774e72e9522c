"""The commands of ``python -m llm_ttpo``."""
