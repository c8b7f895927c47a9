"""What a node records about itself: counters, histograms and recent log lines."""
