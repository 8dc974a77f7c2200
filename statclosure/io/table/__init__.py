"""Reading numbers from text files, however they were saved."""
