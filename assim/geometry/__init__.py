"""Where a field's cells lie."""
