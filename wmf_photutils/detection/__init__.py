"""The photutils finders, their settings and the source table."""
