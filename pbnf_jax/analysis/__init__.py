"""What a normal form means: stability, validity, centre manifolds and transition states."""
