"""`python -m efi_lightning` is the same as `efi`."""

from efi_lightning.cli.main import main

if __name__ == "__main__":
    main()
