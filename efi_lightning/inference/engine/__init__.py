"""The problems that the EFI engine runs on: the noise Z, and the parameters that go with it."""
