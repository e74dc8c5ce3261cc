"""The expression language: text to trees, and the algebra on those trees. It knows nothing of models."""
