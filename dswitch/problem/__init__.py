"""What the user states: the model, its expressions and curves, its file, and its record in a result."""
