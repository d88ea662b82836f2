"""What a fit estimates, within what bounds, and how much of it the sites determine."""
