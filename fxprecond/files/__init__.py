"""Problems from files. Only ``toml`` needs PETSc and MPI."""
