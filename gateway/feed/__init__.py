"""The market data service. Events become anonymous changes, from which every feed is made."""
