"""Classical methods, run on the same tables as EFI."""
