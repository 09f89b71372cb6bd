"""What concerns the machine and not reinforcement learning: memory, files, progress bars and optional packages."""
