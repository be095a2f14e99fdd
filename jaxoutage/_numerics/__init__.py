"""Array tools shared by every layer. They know nothing of probability or radios."""
