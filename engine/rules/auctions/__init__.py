"""The call auction, which uncrosses a book at one price.

It takes the shown orders, and one kind of queue beside them: orders at the open, or at the close.
"""
