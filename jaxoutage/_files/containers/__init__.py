"""The file formats: NumPy, MATLAB and HDF5. They give named arrays, and know nothing of radios."""
