"""The settings of `venue.toml`: their schema, their checks and the files that go with them."""
