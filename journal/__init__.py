"""The sequenced, hash-chained record of every command: frames, segments and their recovery."""
