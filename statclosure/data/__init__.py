"""File readers, response-statistics datasets and DataModules."""
