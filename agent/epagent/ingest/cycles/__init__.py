"""Tables to cycles."""
