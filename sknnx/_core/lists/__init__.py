"""Inverted lists of scalar-quantized codes, and k-means and PCA on their scan."""
