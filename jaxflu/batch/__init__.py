"""Many scenarios at once: designs, runs, storage and global sensitivity."""
