"""What a model will do, found from its equations without running it."""
