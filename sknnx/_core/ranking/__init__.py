"""Choosing the best candidates: top-k, re-ranking, voting and filters."""
