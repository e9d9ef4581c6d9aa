"""Tables made from a recipe and true values."""
