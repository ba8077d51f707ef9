"""What power costs: prices, demand charges, power caps and coincident peaks."""
