"""What happens to the grid: its condition, and all that changes it."""
