"""Fits to published data, which jaxeco does not distribute. Each takes the path of its file."""
