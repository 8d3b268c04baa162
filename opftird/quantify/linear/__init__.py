"""PLS and CLS: the methods that read a gas from a spectrum with a few dot products."""
