"""Reading a run: sampling, checks, plots. Nothing here needs MPI, except to start new runs."""
