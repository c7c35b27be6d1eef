"""What every searcher shares: distances, top-k, the code scan, k-means and threads."""
