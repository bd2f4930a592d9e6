"""What a fit refuses as a mistake, and the notices that it gives."""
