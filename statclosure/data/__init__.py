"""What training eats, in a folder for each kind."""
