"""What a fit compares between filmed and simulated cells. All of it is smooth in the positions."""
