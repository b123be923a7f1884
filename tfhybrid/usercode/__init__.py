"""Users' own models and networks."""
