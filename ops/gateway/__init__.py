"""The gateway process, which runs the FIX, HTTP and market data services."""
