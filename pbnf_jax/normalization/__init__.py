"""The homological equation, Lie transforms, resonances and the normal form itself."""
