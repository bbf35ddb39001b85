"""What jobs return, for tables, JSON and reports."""
