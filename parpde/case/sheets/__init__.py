"""The one reader of CSV files, as spreadsheets, loggers and numpy.savetxt write them."""
