"""Arguments, order files and printing."""
