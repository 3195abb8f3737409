"""What several benchmarks share: links, peers, statistics and tables. No script imports another script."""
