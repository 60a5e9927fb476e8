"""The peers: the paper's own methods, and the plain ways of doing the same work."""
