"""ITCH 5.0 market data over MoldUDP64."""
