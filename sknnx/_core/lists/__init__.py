"""Inverted lists: their layout, their scalar-quantized kind, and k-means and PCA on it."""
