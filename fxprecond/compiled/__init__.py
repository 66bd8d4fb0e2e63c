"""Models in C: the library, its compiler and the exports. Each kind adds its own part."""
