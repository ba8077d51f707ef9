"""The typed records that are stored, served and printed. Their fields are the public keys of the JSON."""
