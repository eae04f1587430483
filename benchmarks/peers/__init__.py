"""What people use today, each behind a small adapter that takes ``FDataGrid``."""
