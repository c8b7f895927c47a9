"""The base of the HTTP server, which orders, market data and the console share."""
