"""Where transitions come from. A source knows how its host resets, and which probability chose the action."""
