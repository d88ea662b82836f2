"""Study files, their plans, their folders, and the ranks that run them."""
