"""The mathematics of each kind of equation, one folder each. The modules here are what several of them share."""
