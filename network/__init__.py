"""Feedback in any number of states: a network, trained by gradients through simulated paths."""
