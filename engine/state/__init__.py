"""The matcher's state: its tables, and the compiled operations that keep them consistent."""
