"""Records, books and matching rules: a pure state machine with no I/O."""
