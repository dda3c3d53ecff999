"""Tables: finding one in a text file or a workbook, and reading its names, numbers and times."""
