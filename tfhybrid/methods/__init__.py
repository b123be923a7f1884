"""The methods of `learn` and `assimilate`, one class each, and the choice between them."""
