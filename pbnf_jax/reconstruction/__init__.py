"""From a reduced orbit back to the motion in space, and its geometric phases."""
