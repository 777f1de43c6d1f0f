"""Experiments that test whether a reported error rate is true."""
