"""Many jobs from one command line: planning them, launching them, and comparing what they found."""
