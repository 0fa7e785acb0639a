"""The soak test: runs a whole site under faults, and checks every published reading."""
