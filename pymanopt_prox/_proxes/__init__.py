"""The proximal operators that take an algorithm of their own."""
