"""The site's state, and what is in force in each slot, according to the store."""
