"""Sweeps: a task over many points, stored part by part in a folder that a later run resumes."""
