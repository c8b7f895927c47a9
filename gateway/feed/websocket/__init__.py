"""Market data as JSON channels over WebSocket."""
