"""The soak test: a whole site on a bad day, with every published reading checked."""
