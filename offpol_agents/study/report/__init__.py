"""From results to figures, claims and the page."""
