"""Several searches of the same spectra, made into one."""
