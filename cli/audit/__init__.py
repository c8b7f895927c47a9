"""What the read-only commands share: their options, and the files and tables that they write."""
