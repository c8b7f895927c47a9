"""The conversion of exchanges' order-by-order data to order files."""
