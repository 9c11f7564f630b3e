"""What the operator holds and chooses. `control.Control` is the way in."""
