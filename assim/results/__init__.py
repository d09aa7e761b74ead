"""From what a method records to the result that users get."""
