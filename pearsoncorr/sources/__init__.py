"""Anything a user holds, turned into a Model."""
