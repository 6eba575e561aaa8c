"""A run's folder: snapshots, XDMF, history, summary and checkpoints. Reading needs no MPI."""
