"""Matrix Lie groups, their actions and canonical charts on their coadjoint orbits."""
