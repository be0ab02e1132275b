"""What the exported models do: their errors, the closed loop, and the release gate."""
