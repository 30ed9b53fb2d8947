"""Summaries, HTML, plot style and progress. Nothing here knows a result's columns."""
