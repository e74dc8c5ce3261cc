"""Numerical tools that more than one engine uses. They know nothing of expressions or models."""
