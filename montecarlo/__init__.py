"""Ensembles: random numbers, stepping schemes and their kernels, statistics, and the sharing of work."""
