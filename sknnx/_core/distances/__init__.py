"""True distances between rows, and exact search on them."""
