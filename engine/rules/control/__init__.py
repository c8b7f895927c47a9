"""The control commands, which change the venue itself. Each handler returns whether it applied."""
