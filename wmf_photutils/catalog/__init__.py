"""What follows from a finished source table."""
