"""A problem on a mesh, as a function of finitely many unknowns."""
