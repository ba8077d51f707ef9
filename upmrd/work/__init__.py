"""The kinds of work that a site can run."""
