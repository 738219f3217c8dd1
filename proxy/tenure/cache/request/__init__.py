"""A request, from its lookup to the choice between a stored copy and the origin."""
