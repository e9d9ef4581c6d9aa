"""Random effects under EFI: the noise Z, and the parameters that go with it."""
