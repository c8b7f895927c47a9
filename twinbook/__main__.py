"""`python -m twinbook` is the `twinbook` command."""

from twinbook.cli.main import main

main()
