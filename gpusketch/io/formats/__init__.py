"""One reader for each format that declares its own layout."""
