"""Files to tables and images, and back."""
