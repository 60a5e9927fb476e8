"""Thin commands over the Python API. They import JAX only when they run."""
