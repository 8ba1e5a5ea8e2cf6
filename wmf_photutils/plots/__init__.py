"""Overviews of maps and sources, drawn on a matplotlib figure."""
