"""A problem's mathematics, derived with SymPy from the parser's trees."""
