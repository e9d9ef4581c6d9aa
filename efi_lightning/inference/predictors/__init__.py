"""What gives each parameter of a law its value in each row: columns, curves and random effects."""
