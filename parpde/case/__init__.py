"""Case files: reading, the tables that models share, and safe expressions. No MPI here."""
