"""Checks of input, threads, memory and other plumbing that knows no search method."""
