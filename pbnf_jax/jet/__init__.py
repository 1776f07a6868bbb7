"""From a recorded function to its derivatives and its Taylor polynomial."""
