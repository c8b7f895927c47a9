"""Market data. Events become anonymous changes, and every feed is made from those alone."""
