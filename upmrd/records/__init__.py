"""Results as plain documents and tables: the form in which they are stored, served and written."""
