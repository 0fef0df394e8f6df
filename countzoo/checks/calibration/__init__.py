"""Known effects in the user's own counts, and how well each candidate finds them."""
