"""Scan against the originals: their looks propose candidates, and their known noise decides."""
