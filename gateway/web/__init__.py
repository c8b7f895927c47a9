"""The web service: order entry and private streams over HTTP and WebSocket."""
