"""Changes of coordinates that methods apply before they index or search."""
