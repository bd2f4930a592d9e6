"""From the bytes of one file to a table. `recognition.table_in` picks the reader."""
