"""The child processes that run plugins and solves for the daemon."""
