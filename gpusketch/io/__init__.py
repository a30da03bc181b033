"""Reading matrices from files."""
