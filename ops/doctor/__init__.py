"""`twinbook doctor`: checks of a venue's settings and of the host that it runs on."""
