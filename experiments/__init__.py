"""Reproductions of published results. Run them with ``python -m experiments``."""
