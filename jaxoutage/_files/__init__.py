"""Reading channels and beams from files, and writing designs.

`containers` parses the file formats into named arrays. `channels` and `designs` decide what those
arrays mean. This layer knows nothing of numerical methods.
"""
