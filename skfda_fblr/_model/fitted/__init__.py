"""What a fitted model keeps, and how it reads new samples."""
