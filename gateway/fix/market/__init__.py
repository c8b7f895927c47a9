"""Market data over FIX: securities, their status, books and trades."""
