"""Operations: settings, the node and gateway processes, audit tools, drills and benchmarks."""
