"""Text and HTML for people to read. It is all NumPy and plain Python, so printing compiles nothing."""
