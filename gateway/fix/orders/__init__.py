"""The FIX order layer, which turns messages into commands and keeps the orders that they enter."""
