"""Orders, private streams and market data over HTTP and WebSocket."""
