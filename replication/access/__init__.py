"""Who may connect to a node, and what each connection may send and see."""
