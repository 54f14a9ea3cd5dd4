"""What the methods that work with characteristic functions share."""
