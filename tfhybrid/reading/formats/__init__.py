"""One reader for each binary format, through its usual library."""
