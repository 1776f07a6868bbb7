"""Input checks, status codes and errors, shared by every other folder."""
