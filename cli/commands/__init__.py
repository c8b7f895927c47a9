"""The subcommands of `twinbook`: their arguments, help and output."""
