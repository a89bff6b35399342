"""The pieces that figures are shown with, on the terminal and in the report."""
