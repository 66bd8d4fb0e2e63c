"""Shape parameters: forms on a moved mesh, rewritten as forms on the mesh as it is."""
