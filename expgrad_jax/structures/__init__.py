"""The second choice: what a size is, and how a leaf is rebuilt from new sizes."""
