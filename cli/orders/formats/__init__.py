"""The formats of order files. All but the binary one are read as lines of CSV or JSON."""
