"""Notices early that a run goes nowhere, and says why. The command and the operators share it."""
