"""`minimize`: constrained problems that users state themselves, solved on many draws at once."""
