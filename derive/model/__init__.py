"""What the user says: records, expression parser, file reader, validation."""
