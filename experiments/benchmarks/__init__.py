"""Speed beside other tools. Run ``python -m experiments.benchmarks --help``."""
