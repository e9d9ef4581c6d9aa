"""The `efi` command. A subcommand is one module with `help_text` and `main`, and imports little until it runs."""
