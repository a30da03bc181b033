"""Reading users' files and saved results, and writing tables."""
