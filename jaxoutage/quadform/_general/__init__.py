"""The form yᴴ M y of any Hermitian M, with derivatives in M and in the moments of y."""
