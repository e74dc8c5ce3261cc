"""The search for the best few numbers of a rule, whose cost is rough, has plateaus, and is known only by trial."""
