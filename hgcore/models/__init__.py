"""A user's function as something to evaluate and analyse, and the distributions that go with it."""
