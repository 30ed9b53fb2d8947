"""Presentation of a diagnosis: the verdict, the advice, the plots and the HTML page."""
